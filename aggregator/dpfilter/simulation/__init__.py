"""Mechanisms run on synthetic fleets and on tables of readings, with seeded noise that protects nobody."""

from .monte_carlo import Simulation, simulate
from .replaying import Replay, replay

__all__ = ["Replay", "Simulation", "replay", "simulate"]
