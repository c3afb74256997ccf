"""What each kind of trust buys: the mechanisms' errors for a fleet, computed without running it."""

from ..kinds.base import Outcome
from .comparison import Plan, plan
from .sizing import FleetSize

__all__ = ["FleetSize", "Outcome", "Plan", "plan"]
