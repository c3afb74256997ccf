"""Recognising the output of `dpfilter export --reports`, which is no sample of true readings."""

import numpy as np

from dpfilter_sdk import InputError

from ..tables import Readings

_SPREAD_OF_IDS = 2**54  # pseudonyms are random numbers of 63 bits
_GRID_STEPS = (2**9, 2**20)  # in the scatter of one participant's reports: the noise alone makes 2**10


def refuse_reports(readings: Readings) -> None:
    """Reports come under pseudonyms, and are whole multiples of a power of two far below their noise."""
    ids = [int(name) for name in readings.ids if name.isascii() and name.isdigit() and len(name) < 20]
    if len(ids) < len(readings.ids) or max(ids) >= 2**63 or max(ids) - min(ids) < _SPREAD_OF_IDS:
        return
    values = readings.values[:, :, 0]
    changes, values = np.abs(np.diff(values, axis=0)), values[np.abs(values) > 0]
    if not (changes > 0).any():
        return
    scatter = float(np.nanmedian(changes))
    mantissas, exponents = np.frexp(values)
    digits = np.ldexp(mantissas, 53).astype(np.int64)
    grid = np.ldexp((digits & -digits).astype(float), exponents - 53).min()
    if _GRID_STEPS[0] <= scatter / grid <= _GRID_STEPS[1] or 2**60 < scatter < 2**64:  # noisy, or masked
        raise InputError(
            "this table looks like the output of `dpfilter export --reports`. A fit needs true readings: "
            "it would take the privacy noise for movement of the fleet. If these are true readings, "
            "give the participants other ids"
        )
