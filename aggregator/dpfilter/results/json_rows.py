"""Estimates as strict JSON, in which an unknown number is null."""

import math

from .estimate import Estimate, GroupTable, fleet_table, group_table
from .times import step_time


def json_row(step: int, period: float, estimate: Estimate) -> dict[str, object]:
    shared = {"misfit": _known(estimate.misfit), "complete": bool(estimate.complete)}
    return {"step": step, "time": step_time(step, period)} | _rows(fleet_table(estimate))[0] | shared


def json_groups(estimate: Estimate) -> list[dict[str, object]]:
    """A list, so that a name is never a key and the order is kept."""
    if not (table := group_table(estimate)):
        return []
    return [{"group": name} | row for name, row in zip(table.places, _rows(table), strict=True)]


def _rows(table: GroupTable) -> list[dict[str, object]]:
    return [
        {key: [*map(_known, cell)] if isinstance(cell, list) else cell for key, cell in row.items()}
        for row in table.rows()
    ]


def _known(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None
