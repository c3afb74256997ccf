"""The aggregator's Kalman filters. docs/filter.md describes them."""

from .fleet import FleetFilter
from .steady import Steady, fleet_errors
from .sums import SumFilter

__all__ = ["FleetFilter", "Steady", "SumFilter", "fleet_errors"]
