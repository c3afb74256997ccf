"""The rho that a participant keeps when the app gives none."""

from ..mechanisms import mechanism_for
from ..study import Study
from ..study.values import least_rho, own_rho
from .outbox import Outbox


def remembered_rho(study: Study, model: str, outbox: Outbox) -> float:
    """The rho that this state last ran with, or the study's."""
    least = least_rho(study, model)
    if (rho := outbox.rho()) is not None:
        return own_rho(rho, least)
    if not (sigma := outbox.largest_sigma()):
        return least
    # Format 1 stored no rho, but sigma is proportional to it. Rounding undoes the division's error.
    rho = float(f"{least * sigma / mechanism_for(study, model).sigma:.13g}")
    return least if rho < least * (1 + 1e-9) else min(rho, least * 1e9)
