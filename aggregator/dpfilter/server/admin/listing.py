"""Who is enrolled, and which tickets wait. It is read from the log, so no message limits its length."""

import io
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from dpfilter_sdk import Study

from ..archive.checkpoints import load_checkpoint, read_horizon
from ..log import Kind, Log, records
from ..log.rejections import Rejections
from ..registry.device_ids import as_enrolled
from ..registry.enrolment import LEFT, REVOKED, SUSPENDED, Enrolment, Member
from ..registry.heard import LastHeard
from ..registry.registry import Registry

_MEMBER_STATES = {"": "enrolled", SUSPENDED: "suspended", LEFT: "left", REVOKED: "revoked"}
STATES = (*_MEMBER_STATES.values(), "erased", "unused", "held", "enrolling", "cancelled", "unknown")


class ListRow(NamedTuple):
    """A participant, or a ticket that has enrolled nobody. `admin list` prints a column for each field."""

    participant: int | None
    label: str
    group: str
    state: str
    model: str = ""
    last_step: int | None = None
    rejected: int | None = None  # reports whose proofs failed
    last_rejected_step: int | None = None


def list_columns(study: Study) -> tuple[str, ...]:
    return (
        ListRow._fields if records.has_proofs(study) else ListRow._fields[: ListRow._fields.index("rejected")]
    )


async def read_rows(log: Log, study: Study, ids: Sequence[str] | None = None) -> Iterator[ListRow]:
    """Participants in the order in which they enrolled, with gateways' devices last, then tickets.

    With `ids`, a row for each of those devices of a gateway. The log has no ids, so it must be told them.
    """
    heard = await _last_steps(log, study)
    registry = Registry(log, study)
    await registry.sync()
    await registry.sync()  # labels that an erasure moved meanwhile
    await (rejections := Rejections(log)).refresh()
    enrolment = registry.enrolment
    row = partial(_row, registry, heard, {who: tally for who, *tally in rejections.latest()})
    if ids is None:
        return chain(map(row, enrolment.everybody()), _ticket_rows(enrolment))
    return (
        row(member)._replace(label=name) if member else ListRow(None, name, "", "unknown")
        for name, member in zip(ids, enrolment.devices_named(as_enrolled(enrolment, ids)), strict=True)
    )


def _row(
    registry: Registry, heard: dict[int, int], rejected: dict[int, list[int]], member: Member
) -> ListRow:
    who, ticket = member.id, registry.enrolment.tickets.by_holder.get(member.id)
    state = "erased" if who in registry.erasures.remains else _MEMBER_STATES[member.barred]
    last = None if member.barred == REVOKED else heard.get(who)
    return ListRow(
        who, ticket.label if ticket else "", member.group, state, member.model, last, *rejected.get(who, [0])
    )


def _ticket_rows(enrolment: Enrolment) -> Iterator[ListRow]:
    tickets = enrolment.tickets
    unused = "held" if tickets.held else "unused"
    for ticket in tickets.by_digest.values():
        enrolled = ticket.holder is not None and enrolment.member(ticket.holder)
        if not enrolled and tickets.latest(ticket.label) is ticket:
            state = "cancelled" if ticket.spent else unused if ticket.unused else "enrolling"
            yield ListRow(ticket.holder, ticket.label, ticket.group, state)


async def _last_steps(log: Log, study: Study) -> dict[int, int]:
    """What the estimator's checkpoint knows, and the reports stored since."""
    position, heard = await _checkpointed(log)
    dtype = records.report_dtype(study)
    async for entry in log.scan(Kind.REPORTS, position):
        heard.note(np.frombuffer(entry.data, dtype))
        heard.merge(1_000_000)
    if await read_horizon(log) > position:  # some were packed meanwhile, so a newer checkpoint has them
        heard.add((await _checkpointed(log))[1])
    return heard.steps()


async def _checkpointed(log: Log) -> tuple[int, LastHeard]:
    if not (checkpoint := await load_checkpoint(log)):
        return 0, LastHeard()
    with np.load(io.BytesIO(checkpoint[1])) as arrays:
        return checkpoint[0], LastHeard(arrays)
