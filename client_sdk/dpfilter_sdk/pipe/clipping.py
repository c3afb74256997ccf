"""Noticing, while somebody sets a device up, that its readings do not fit the study's bounds."""

from collections.abc import Sequence

from ..study.values import Model

IN_A_ROW = 3


class ClippingCheck:
    """Warns once, when the first readings of one name all lie outside its bounds."""

    def __init__(self, model: Model) -> None:
        self._names, self._lines = model.readings, 0
        self._outside = {} if model.bounds is None else dict(enumerate(model.bounds.tolist()))

    def warning(self, reading: Sequence[float]) -> str | None:
        self._outside = {
            at: (low, high)
            for at, (low, high) in self._outside.items()
            if reading[at] < low or reading[at] > high
        }
        self._lines += 1
        if self._lines != IN_A_ROW or not self._outside:
            return None
        at, (low, high) = min(self._outside.items())
        return (
            f"so far every reading of {self._names[at]} is outside the study's bounds, {low:g} to {high:g}, "
            "and counts as the nearest bound. Check --field and the unit; for a running total, give "
            "--combine increase"
        )
