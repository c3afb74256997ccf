"""A study from a table of sample readings. docs/fit.md describes the model and the method."""

from .fitter import Fitted, fit, fit_readings

__all__ = ["Fitted", "fit", "fit_readings"]
