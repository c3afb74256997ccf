"""Removing forgotten labels from the log's entries."""

import json
from collections.abc import AsyncIterator
from typing import Any

from ..log import Entry, Kind, Log, records
from .enrolment import Enrolment
from .tickets import MOVED

_START = records.control("labels")[:-1]


async def label_records(log: Log, after: int = 0) -> AsyncIterator[tuple[Entry, dict[str, Any]]]:
    async for entry in log.scan(Kind.CONTROL, after):
        if entry.data.startswith(_START):
            yield entry, json.loads(entry.data)


async def erase_labels(log: Log, enrolment: Enrolment) -> None:
    """Do what `forget` records ask. Labels whose tickets were never issued go too.

    A log cannot change an entry, so its other labels are first appended again. If this is cut short they
    are there twice, which does no harm, and the next call finishes.
    """
    tickets = enrolment.tickets
    if not (serial := tickets.forgetting):
        return
    async for entry, record in label_records(log):
        if record["serial"] >= serial:  # written since, perhaps for tickets that are about to be issued
            continue
        kept = {
            digest: label
            for digest, label in record["labels"].items()
            if (ticket := tickets.by_digest.get(digest))
            and not ticket.forgotten
            and ticket.label in ("", label)
        }
        if len(kept) < len(record["labels"]):
            if kept:
                await log.append(Kind.CONTROL, records.control("labels", serial=MOVED, labels=kept))
            await log.delete([entry.position])
    await enrolment.record("forgotten", serial=serial, remains=await log.scrub())
