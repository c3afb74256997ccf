"""Removing forgotten labels from the log's entries."""

from ..log import Kind, Log, control
from .registry import Registry
from .tickets import MOVED


async def erase_labels(log: Log, registry: Registry) -> None:
    """Do what `Forget` records ask. Labels whose tickets were never issued go too.

    A log cannot change an entry, so its other labels are first appended again. If this is cut short they
    are there twice, which does no harm, and the next call finishes.
    """
    tickets = registry.enrolment.tickets
    if not (serial := tickets.forgetting):
        return
    async for entry in log.scan(Kind.CONTROL):
        record = control.select(control.Labels, entry)
        if (
            not record or record.serial >= serial
        ):  # a later one may be for tickets that are about to be issued
            continue
        kept = {
            digest: label
            for digest, label in record.labels.items()
            if (ticket := tickets.by_digest.get(digest))
            and not ticket.forgotten
            and ticket.label in ("", label)
        }
        if len(kept) < len(record.labels):
            if kept:
                await log.append(Kind.CONTROL, control.encode(control.Labels(MOVED, kept)))
            await log.delete([entry.position])
    await registry.record(control.Forgotten(serial, await log.scrub()))
