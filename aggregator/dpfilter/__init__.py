"""Private estimation on data streams: the filters, the daemon and the tools around them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .fitting import fit
    from .kinds.fleet_filter import FleetFilter
    from .planning import plan
    from .results.estimate import Estimate
    from .simulation import replay, simulate

__all__ = ["Estimate", "FleetFilter", "fit", "plan", "replay", "simulate"]

# Loaded on first use, so that the daemon does not pay for pandas, nor a script for gRPC.
_HOMES = {
    "Estimate": "results.estimate",
    "FleetFilter": "kinds.fleet_filter",
    "fit": "fitting",
    "plan": "planning",
    "replay": "simulation",
    "simulate": "simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dpfilter' has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
