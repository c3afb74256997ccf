"""The traffic example of Le Ny and Pappas: its steady-state errors, and its plot of convergence.

Usage: python examples/paper_traffic.py [PLOT.png]. docs/explanation/paper.md explains the figures.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import solve_discrete_are

from dpfilter import FleetFilter, plan
from dpfilter.systems import curator_filter, h2_norm, hinf_norm
from dpfilter_sdk import Study

CARS, STEPS, KMH = 200, 150, 3.6
study = Study.load(Path(__file__).parent / "studies" / "traffic.toml")
car, sigma = study.models["car"], study.sigma()
A, B, C, D, L = car.A, car.B, car.C, car.D, car.L


def predictor(expected):
    """One car's steady one-step predictor, expecting this privacy noise: its gain and its covariance."""
    R = D @ D.T + expected**2
    P = solve_discrete_are(A.T, C.T, B @ B.T, R)
    return A @ P @ C.T / (C @ P @ C.T + R), P


def predictor_rmse(expected, actual):
    G, _ = predictor(expected)
    return h2_norm((A - G @ C, np.hstack([B - G @ D, actual * G]), L, 0)) / np.sqrt(CARS)


G, _ = predictor(0)
norm = hinf_norm((A - G @ C, G, L, 0))
predicted = {
    "none": predictor_rmse(0, 0),
    "input-naive": predictor_rmse(0, sigma),
    "input": predictor_rmse(sigma, sigma),
    "output": np.hypot(predictor_rmse(0, 0), norm * sigma / CARS),
}
print(f"{'RMSE in km/h':<20}{'predictor':>10}{'filtered':>10}")
for name, outcome in plan(study, CARS).mechanisms.items():
    ahead = f"{predicted[name] * KMH:.4f}" if name in predicted else "-"
    print(f"{name:<20}{ahead:>10}", f"{outcome.rmse * KMH:>9.4f}" if outcome.rmse else outcome.reason)
print(f"The Kalman filter's H-infinity norm is {norm:.4f}, and its square {norm**2:.4f}.")

# The filters believe in 75 km/h, and are as sure of it as in the steady state. The cars drive at 45.
misled = replace(car, x0=np.array([0, 75 / KMH]), P0=predictor(sigma)[1])
misled = replace(study, models={"car": misled})
rng = np.random.default_rng(1)  # seeded noise: this is a simulation, and nothing in it is private
fleet, curator = FleetFilter(misled), curator_filter(misled, CARS, simulation=rng)
x, rows = np.tile([0, 45 / KMH], (CARS, 1)), []
for _ in range(STEPS):
    w = rng.standard_normal((CARS, 2))
    readings = x @ C.T + w @ D.T
    reports = readings + rng.normal(0, sigma, readings.shape)
    rows.append([x[:, 1].mean(), *fleet.step(reports).value, *curator.step(readings).value])
    x = x @ A.T + w @ B.T
truth, noise_in, noise_out = np.transpose(rows) * KMH
for name, speeds in (("input", noise_in), ("output", noise_out)):
    print(f"{name} first comes within 3 km/h after {np.argmax(np.abs(speeds - truth) < 3)} s.")

if len(sys.argv) > 1:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(noise_out, color="C1", linewidth=0.8, label="noise on the output")
    axes.plot(noise_in, color="C0", label="noise on the input")
    axes.plot(truth, color="black", linestyle="--", label="true mean speed")
    axes.set(xlabel="time (s)", ylabel="km/h", title=f"{CARS} cars; both filters start at 75 km/h")
    axes.legend()
    figure.savefig(sys.argv[1])
