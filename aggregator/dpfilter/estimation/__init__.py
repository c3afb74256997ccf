"""The filters of fleets, and the interface that all filters meet. See docs/explanation/filter.md."""

from importlib import import_module

__all__ = ["FleetFilter"]


def __getattr__(name: str) -> object:
    """`FleetFilter` chooses among this package's filters, so it lives above them."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("dpfilter"), name)
