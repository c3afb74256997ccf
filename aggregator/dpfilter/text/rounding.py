"""Figures about privacy, rounded so that they never promise more than is true."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context


def rounded_up(number: float) -> str:
    """Four digits of a privacy loss, which must not be understated by more than a double's own error."""
    return _rounded(number, 4, ROUND_CEILING)


def rounded_down(number: float, unit: str = "", digits: int = 4) -> str:
    """The size of a hidden change, or of an observer's error, which must not be overstated."""
    return f"{_rounded(number, digits, ROUND_FLOOR)} {unit}".rstrip()


def _rounded(number: float, digits: int, way: str) -> str:
    return f"{float(Context(digits, way).create_decimal(f'{number:.13g}')):g}"
