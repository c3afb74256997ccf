"""Noticing that a folder is a copy, whose original may have gone on, and recording that in its log.

`origin.toml` holds the inode of the SQLite log that was last served from this folder. A copy's log is
another file. What this cannot see is a log whose old bytes came back into the same inode, as with a
disk's snapshot; `dpfilter admin restored` is for that. Copies of a folder whose log is on NATS share
that log, so none of them is behind; a stream that NATS itself restored needs the command too.
"""

import tomli_w

from dpfilter.kinds import kind_of
from dpfilter_sdk.toml_file import Table, read_text

from ..log import control
from ..messages import event
from ..registry.registry import Registry
from .folder import Folder
from .private_files import write_private

FORMAT = 1
UNKNOWN = (
    "It cannot know of the reports, enrolments, revocations, suspensions, erasures, tickets, retunings, "
    'invites and tokens since it was made: follow "Restoring a backup" in docs/guides/daemon.md.'
)


def mark_as_copy(folder: Folder) -> None:
    _write_origin(folder, "")


def notice_old_backup(folder: Folder) -> None:
    """Release 1 wrote no origin, but its backups lack the lock file. Call this before taking the lock."""
    if folder.log_file.exists() and not (folder.origin_file.exists() or folder.lock_file.exists()):
        mark_as_copy(folder)


def is_copy(folder: Folder) -> bool:
    if not folder.origin_file.exists():
        return False
    table = Table.parse(read_text(folder.origin_file), str(folder.origin_file))
    table.version(FORMAT)
    return table.line("log_inode") != _inode(folder)


async def record(registry: Registry, now: float) -> dict[str, int]:
    """Put in the log the steps that the original may have closed since, and return the first and last."""
    await registry.refresh()
    steps = {
        "first": registry.current.closed + 1,
        "last": max(registry.current.closed, registry.current.study.step_at(now) - 1),
    }
    await registry.record(control.Restored(**steps))
    return steps


async def claim(folder: Folder, registry: Registry, now: float) -> None:
    """Make the folder the original from now on, before its SQLite log takes a report or closes a step."""
    await registry.refresh()
    if is_copy(folder):
        steps = await record(registry, now)
        event(f"{folder.path} is a restored copy. {UNKNOWN}", warning=True, **steps)
    elif folder.origin_file.exists():
        return
    elif kind_of(registry.current.study).masked and registry.current.closed >= 0:
        # Release 1's folder, or a copy of it: the steps that wait may have been published with other noise.
        await registry.record(control.Upgraded(max(registry.current.closed, registry.current.given_up)))
    _write_origin(folder, _inode(folder))


def _inode(folder: Folder) -> str:
    return str(folder.log_file.stat().st_ino)  # as text, since it may not fit TOML's integers


def _write_origin(folder: Folder, inode: str) -> None:
    heading = "# How `dpfilter serve` tells this folder from a copy of it.\n"
    write_private(folder.origin_file, heading + tomli_w.dumps({"format": FORMAT, "log_inode": inode}))
