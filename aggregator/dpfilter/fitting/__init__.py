"""A study from a table of sample readings. docs/guides/fit.md describes the model and the method."""

from .fitter import fit

__all__ = ["fit"]
