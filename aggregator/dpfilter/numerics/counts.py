"""Sharing a fleet among a study's models."""

from collections.abc import Sequence


def split_evenly(participants: int, models: Sequence[str]) -> dict[str, int]:
    """The first models take what is left over."""
    each, extra = divmod(participants, len(models))
    return {name: each + (i < extra) for i, name in enumerate(models)}
