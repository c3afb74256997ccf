"""A log of release 2 carries on with estimates of both formats, and is closed to release 2 from then on."""

import asyncio
from contextlib import ExitStack

import numpy as np
import pytest

from compatibility.record import LAST, resume
from compatibility.test_stored_formats import move_to_stream, opened
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.log import LogError
from dpfilter.server.log.backends import sqlite, stream
from dpfilter.server.web.history import History
from dpfilter_sdk import StateError


def test_old_estimates_stand_beside_new_ones_and_release_2_refuses_the_log(tmp_path, log_url, monkeypatch):
    root, _ = opened("release-2/lasting", tmp_path)
    if log_url:
        asyncio.run(move_to_stream(Folder(root / "aggregator"), log_url, "2"))
    with ExitStack() as stack:
        site, _ = resume(root, stack)
        for flags in [], ["--groups"]:
            rows = site.export("--plain", "--details", *flags)
            assert {row["step"] for row in rows if row["level_plain"]} == {str(LAST)} and rows[0]["level"]
        for group in None, "north":
            steps, _ = site.servers.call(
                History(site.daemon.log, 1, site.study.groups).read(0, LAST, 20, group)
            )
            assert [step for step, each in steps if np.isfinite(each.plain)] == [LAST] and len(steps) > 1

    async def read():
        async with Folder(root / "aggregator").reading():
            pass

    for backend in sqlite, stream:  # the checks are those of release 2, which knew formats 1 and 2
        monkeypatch.setattr(backend, "FORMAT", 2)
    with pytest.raises((StateError, LogError), match="has format 3"):
        asyncio.run(read())
