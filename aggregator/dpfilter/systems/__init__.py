"""Linear systems, their norms, and the mechanisms that trust a curator with true readings."""

from .curator import curator_filter
from .linear import Fir, System
from .norms import h2_norm, hinf_norm, l1_gain
from .perturbation import CuratorInputNoise, CuratorOutputNoise

__all__ = [
    "CuratorInputNoise",
    "CuratorOutputNoise",
    "Fir",
    "System",
    "curator_filter",
    "h2_norm",
    "hinf_norm",
    "l1_gain",
]
