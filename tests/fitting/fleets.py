"""Synthetic fleets for the tests of `fit`. None of them follows the fitted model exactly."""

import numpy as np
from scipy.signal import lfilter


def autoregression(rng, shape, phi, std):
    burn_in = 200
    white = rng.normal(size=(shape[0] + burn_in, *shape[1:]))
    return lfilter([std * np.sqrt(1 - phi**2)], [1, -phi], white, axis=0)[burn_in:]


def homes(seed, steps, participants, season=24, phase=0):
    """Skewed, positive readings with a sharp daily peak, weather, and homes of many sizes."""
    rng = np.random.default_rng(seed)
    angle = 2 * np.pi * (np.arange(steps) + phase) / season
    day = 0.6 + 0.15 * np.exp(2 * np.cos(angle)) + 0.2 * np.sin(2 * angle)
    weather = np.exp(autoregression(rng, (steps,), 0.97, 0.12))
    size = rng.lognormal(0, 0.5, participants)
    habits = np.exp(autoregression(rng, (steps, participants), 0.7, 0.5))
    return 0.4 * (day * weather)[:, None] * size * habits


def cars(seed, steps, participants):
    """Speeds around a common flow, with no season."""
    rng = np.random.default_rng(seed)
    flow = 12 + autoregression(rng, (steps,), 0.95, 1.0)
    own = rng.normal(0, 2, participants) + autoregression(rng, (steps, participants), 0.6, 3.0)
    return flow[:, None] + own


def with_churn(values, seed, loss=0.1):
    """Each participant stays for a part of the time, and misses some steps."""
    rng = np.random.default_rng(seed)
    steps, participants = values.shape
    start = rng.integers(-steps // 4, steps, participants)
    step = np.arange(steps)[:, None]
    present = (start <= step) & (step < start + steps // 4) & (rng.random(values.shape) > loss)
    return np.where(present, values, np.nan)
