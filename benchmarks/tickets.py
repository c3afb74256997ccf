"""Issuing 100,000 tickets, and listing a million participants. An argument scales both down."""

import asyncio
import resource
import secrets
import subprocess
import sys
import time
from contextlib import aclosing

import numpy as np

from common import STUDY, finish, new_aggregator, server, target
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.log import Kind, control, records
from dpfilter.server.log.base import MAX_ENTRY
from dpfilter.server.registry.enrolment import pseudonym

SCALE = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0


def timed_admin(rows: int, *args: object) -> float:
    began = time.monotonic()
    printed = subprocess.check_output([sys.executable, "-m", "dpfilter", "admin", *map(str, args)])
    assert printed.count(b"\n") == 1 + rows
    return time.monotonic() - began


async def fill(folder: Folder, count: int) -> None:
    """Enrol participants straight into the log, with a report from each."""
    digests, model = [secrets.token_hex(32) for _ in range(count)], STUDY.model_names[0]
    reports = np.zeros(count, records.report_dtype(STUDY))
    reports["id"], room = list(map(pseudonym, digests)), MAX_ENTRY // reports.itemsize
    async with aclosing(await folder.open_log()) as log:
        for at in range(0, count, room):
            some = (
                control.encode(control.Enrol(digest=d, model=model, sealed=""))
                for d in digests[at : at + room]
            )
            await asyncio.gather(*(log.append(Kind.CONTROL, record) for record in some))
            await log.append(Kind.REPORTS, reports[at : at + room].tobytes())


def main() -> None:
    labels, members = int(1e5 * SCALE), int(1e6 * SCALE)
    with new_aggregator(tickets=True) as folder, server("-m", "dpfilter", "serve", folder.path):
        file = folder.path.parent / "labels.csv"
        file.write_text("label\n" + "".join(f"meter {i}\n" for i in range(labels)))
        target(
            f"seconds to issue {labels:,} tickets", timed_admin(labels, "tickets", folder.path, file), most=30
        )
    with new_aggregator() as folder:
        asyncio.run(fill(folder, members))
        target(
            f"seconds to list {members:,} participants", timed_admin(members, "list", folder.path), most=60
        )
    print(
        f"the largest process took {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024:,.0f} MiB"
    )
    finish()


if __name__ == "__main__":
    main()
