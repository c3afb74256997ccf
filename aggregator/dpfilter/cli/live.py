"""A fleet of real participants and a real daemon, over TLS on loopback, for `demo` and `replay --live`."""

import asyncio
import math
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, aclosing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dpfilter_sdk import InputError, Participant, StateError, Study
from dpfilter_sdk.aliases import Floats, Ints

from ..results.estimate import Estimate
from ..server.daemon import Options, running
from ..server.deployment.folder import Folder
from ..server.deployment.private_files import read_token
from ..server.deployment.settings import Limits
from ..server.embedded import Embedded, ManualClock, embedded
from ..server.estimator.recompute import spooled
from ..server.helper import daemon as helper
from ..server.log import records
from ..server.web.running import Daemon
from ..simulation.checks import Progress
from ..simulation.live import LiveResult
from ..text.study_edits import document, with_helper
from .process import allow_many_files

BLOCK = 100  # steps that each participant reports before the clock moves
TIMEOUT = 120.0  # seconds for which a block may take to arrive, or to be published
FILES_EACH, BYTES_EACH = 7, 300_000  # what a participant and its connection hold
MEMORY = Path("/dev/shm")


@dataclass(frozen=True)
class Deployment:
    servers: Embedded
    daemon: Daemon
    fleet: list[Participant]
    in_memory: bool

    def report(self, rows: Floats, times: list[float]) -> None:
        """Have each participant report its readings (steps, participants, readings) for these times."""

        def each(participant: Participant, readings: Floats) -> None:
            for reading, at in zip(readings.tolist(), times, strict=True):
                if any(map(math.isfinite, reading)):
                    participant.report(reading, at)

        # Threads overlap the waits for a disk; in memory they would only contend.
        with ThreadPoolExecutor(1 if self.in_memory else 4) as threads:
            list(threads.map(each, self.fleet, rows.swapaxes(0, 1)))


@contextmanager
def deployed(
    study: Study,
    size: int,
    model: str | None,
    masked: bool,
    options: Options,
    groups: Ints | None = None,
    **settings: Any,
) -> Iterator[Deployment]:
    """Everything lives in temporary folders, which go at the end. `groups` is as in `RunLive`."""
    if size > (most := (allow_many_files() - 200) // FILES_EACH):
        raise InputError(f"the limit on open files allows {most:,} live participants, not {size:,}")
    with ExitStack() as stack:
        scratch = [
            tempfile.TemporaryDirectory(prefix="dpfilter-", dir=at) for at in (None, _memory_for(size))
        ]
        root, states = (Path(stack.enter_context(each)) for each in scratch)
        servers, token = stack.enter_context(embedded()), ""
        if masked:
            second = helper.HelperFolder(root / "helper")
            table = (
                {"max_participants": size} | document(study).get("helper", {}) | second.create("127.0.0.1:0")
            )
            study = with_helper(study, table)
            servers.start(helper.running(second, study))
            token = read_token(second.token_file)
        folder = Folder.create(root / "aggregator", study, ["127.0.0.1:0"], helper_token=token, **settings)
        daemon = servers.start(running(folder, options))
        fleet = []
        for i in range(size):
            group = None if groups is None or groups[i] < 0 else study.groups[groups[i]]
            fleet.append(Participant(study, folder.invite_file, states / str(i), model=model, group=group))
            stack.callback(fleet[-1].close, 0)
        yield Deployment(servers, daemon, fleet, states.is_relative_to(MEMORY))


def _memory_for(size: int) -> Path | None:
    """Participants' state goes in memory if there is room, since a real fleet does not share one disk."""
    roomy = MEMORY.is_dir() and shutil.disk_usage(MEMORY).free > size * BYTES_EACH
    return MEMORY if roomy and os.access(MEMORY, os.W_OK) else None


def run_live(
    study: Study,
    values: Floats,
    *,
    first_step: int,
    model: str | None,
    masked: bool,
    progress: Progress | None,
    groups: Ints | None = None,
) -> LiveResult:
    """Carry readings (steps, participants, readings) through, on a clock that moves as fast as they do."""
    period, first, total = study.period, max(first_step, 1), len(values)
    block = max(1, min(BLOCK, int(1e9 / period) - 1))
    # The clock stands at the end of the block being reported, and the grace keeps that block open.
    clock = ManualClock((first + block + 0.5) * period)
    options = Options(http="", clock=clock, leap=math.inf)
    settings = {
        "grace": block * period,
        "catch_up": 0.0,
        "retention_days": 1e6,
        "group_retention_days": 1e6,
        "limits": Limits(reports_per_second=1e9),
    }
    with deployed(study, values.shape[1], model, masked, options, groups, **settings) as live:
        for start in range(0, total, block):
            rows = values[start : start + block]
            live.report(rows, ((first + start + np.arange(len(rows)) + 0.5) * period).tolist())
            _flush(live.fleet)
            clock.now = (first + start + len(rows) + block + 0.5) * period
            if progress:
                progress(start + len(rows), total)
        estimates = live.servers.call(_estimates(live.daemon, first, total))
        _flush(live.fleet)
        ids = [participant.status.participant or -1 for participant in live.fleet]
        return LiveResult(
            estimates, *live.servers.call(_stored(live.daemon.folder, ids, first, values.shape))
        )


def _flush(fleet: list[Participant]) -> None:
    deadline = time.monotonic() + TIMEOUT
    for participant in fleet:
        if not participant.flush(deadline - time.monotonic()):
            raise StateError(f"a participant could not send its reports: {participant.status.last_error}")


async def _estimates(daemon: Daemon, first: int, total: int) -> list[Estimate]:
    async with aclosing(daemon.feed.read(first, first + total - 1, follow=True, groups=True)) as published:
        try:
            return [(await asyncio.wait_for(anext(published), TIMEOUT))[1] for _ in range(total)]
        except TimeoutError:
            raise StateError(f"the daemon stopped publishing: {'; '.join(daemon.problems)}") from None


async def _stored(folder: Folder, ids: list[int], first: int, shape: tuple[int, ...]) -> tuple[Floats, int]:
    """Read back from the log, so that the count is the aggregator's and not the senders'."""
    noisy, count, order = np.full(shape, np.nan), 0, np.argsort(ids)
    async with folder.reading() as (log, study), spooled(log, study) as spool:
        for rows, _ in spool.chunks():
            rows = rows[~rows["filled"]]
            places = order[np.searchsorted(ids, rows["id"], sorter=order)]
            noisy[rows["step"] - first, places] = records.noisy_values(rows)[:, : shape[2]]
            count += len(rows)
    return noisy, count
