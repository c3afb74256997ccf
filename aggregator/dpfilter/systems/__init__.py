"""Linear systems, their norms, and the mechanisms that trust a curator with true readings."""

from .linear import Fir, System
from .norms import h2_norm, hinf_norm, l1_gain

__all__ = ["Fir", "System", "h2_norm", "hinf_norm", "l1_gain"]
