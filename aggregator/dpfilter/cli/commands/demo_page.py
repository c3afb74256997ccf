"""`dpfilter demo --serve`: a made-up fleet that keeps reporting, for the live page."""

import math
import shlex
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice, repeat
from typing import Any, NamedTuple

import numpy as np

from dpfilter.kinds import kind_of
from dpfilter.kinds.base import Conditions
from dpfilter.server.daemon import Options
from dpfilter.server.deployment.settings import Limits
from dpfilter.server.embedded import ManualClock
from dpfilter.server.rpc.serving import free_address
from dpfilter_sdk import Study
from dpfilter_sdk.aliases import Floats

from ..live import TIMEOUT, Deployment, deployed
from ..output import note, progress_bar

HISTORY, BLOCK = 240, 24  # steps reported before the page opens, and at a time
PACE = 2.0  # seconds for each later step


class Show(NamedTuple):
    study: Study
    size: int
    steps: int | None  # after the page opens; None for no end
    masked: bool
    seed: int | None
    http: str


def serve_in_real_time(show: Show) -> None:
    with _served(show, Options(), grace=1.0) as (live, readings):
        _announce(live)
        for step, row in enumerate(islice(readings, show.steps), math.ceil(time.time() / show.study.period)):
            time.sleep(max(0.0, step * show.study.period - time.time()))
            live.report(row[None], [step * show.study.period])


def serve_with_history(show: Show) -> None:
    """For a study whose steps are too long to wait for. Its clock catches up with ours, then runs ahead."""
    period = show.study.period
    step, grace = int(time.time() / period) - HISTORY, BLOCK * period  # the grace keeps a block open
    clock = ManualClock(step * period + grace + 1)
    options, limits = Options(clock=clock, leap=math.inf), Limits(reports_per_second=1e9)
    with _served(show, options, grace=grace, catch_up=0.0, limits=limits) as (live, readings):

        def report(count: int) -> None:
            nonlocal step
            times = [(step + i + 0.5) * period for i in range(count)]
            live.report(np.array([*islice(readings, count)]), times)
            for participant in live.fleet:
                participant.flush(TIMEOUT)
            step += count
            clock.now = step * period + grace + 1

        note(f"{show.size:,} devices first report {HISTORY * period / 86_400:g} days of history.")
        with progress_bar("history") as progress:
            for done in range(0, HISTORY, BLOCK):
                report(BLOCK)
                progress(done + BLOCK, HISTORY)
        live.servers.call(live.daemon.forecasts.ahead(1))  # the first one has to go through the history
        note(f"From now on, {period / 60:g} minutes pass every {PACE:g} seconds.")
        _announce(live)
        for _ in islice(repeat(None), show.steps):
            time.sleep(PACE)
            report(1)


@contextmanager
def _served(show: Show, options: Options, **settings: Any) -> Iterator[tuple[Deployment, Iterator[Floats]]]:
    """The fleet and its daemon, and each step's true readings. Ctrl-C or SIGTERM ends the block quietly."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    study, rng = show.study, np.random.default_rng(show.seed)
    fleet = kind_of(study).synthetic({study.model_name(None): show.size}, rng, Conditions())
    first, _ = next(fleet)
    readings = chain([first.readings], (batch.readings for batch, _ in fleet))
    settings |= {"http": free_address(show.http), "public_estimates": True}
    with deployed(study, show.size, None, show.masked, options, first.groups, **settings) as live:
        try:
            yield live, readings
        except KeyboardInterrupt:
            note("stopping")


def _announce(live: Deployment) -> None:
    folder = shlex.quote(str(live.daemon.folder.path))
    hint = f"its folder lasts until the demo stops; try: dpfilter export {folder}"
    print(f"ready: page on http://{live.daemon.http}/\n{hint}", flush=True)
