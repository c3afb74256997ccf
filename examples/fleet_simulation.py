"""Try a study on synthetic cars before deploying it: lost reports, cars that come and go, and a jam."""

from pathlib import Path

from dpfilter import simulate

STUDY = Path(__file__).parent / "studies" / "highway.toml"

calm = simulate(STUDY, participants=100, steps=300, runs=4, loss=0.1, churn=0.01, seed=1)
print(f"RMSE {calm.rmse:.3f} m/s, predicted {calm.predicted_rmse:.3f}")
print(f"The 95% band held the truth at {calm.coverage:.0%} of the steps.")

# At step 150 the whole flow slows by 8 m/s, and nobody tells the filter.
jam = simulate(STUDY, participants=100, steps=300, changes=[(150, "flow_speed", -8)], seed=1)
jam.plot("jam.png")
print("Saved jam.png.", *jam.warnings, sep="\nWarning: ")
