"""The aggregator's Kalman filters. docs/filter.md describes them."""

from .fleet import FleetFilter

__all__ = ["FleetFilter"]
