"""Error against epsilon. No pyplot is used, so a host's figures are left alone."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from dpfilter_sdk import Study

from ..kinds.base import Outcome

MARKERS = "xosD^v"  # so that curves which coincide can be told apart


def plot_errors(study: Study, participants: int, curves: Mapping[float, Mapping[str, Outcome]]) -> Figure:
    figure = Figure(figsize=(10, 5), layout="constrained")
    axes = figure.subplots()
    # Perfect sensors give `none` an error of zero, or of rounding, which a logarithmic axis has no place for.
    private = [row[name].rmse for row in curves.values() for name in row if name != "none"]
    floor = 1e-3 * min(filter(None, private), default=0.0)
    for i, (name, first) in enumerate(next(iter(curves.values())).items()):
        if points := [(e, row[name].rmse) for e, row in curves.items() if (row[name].rmse or 0) > floor]:
            style = {"color": f"C{i}", "marker": MARKERS[i % len(MARKERS)], "fillstyle": "none"}
            (line,) = axes.loglog(*zip(*points, strict=True), label=f"{name} (trusts {first.trust})")
            line.set(**style)
    axes.axvline(study.epsilon, color="grey", linestyle=":", label="the study's epsilon")
    axes.set_title(f"{study.name}, fleet of {participants:,}", parse_math=False)
    axes.set_xlabel(f"epsilon (delta = {study.delta:g}); smaller is more private")
    axes.set_ylabel("steady-state RMSE" + (f" ({study.unit})" if study.unit else ""), parse_math=False)
    axes.grid(alpha=0.3, which="both")
    figure.legend(loc="outside right upper", frameon=False)
    return figure
