"""What an operator does to an aggregator from outside its process."""

import os
from contextlib import aclosing, suppress
from pathlib import Path

import grpc
from google.protobuf.message import Message

from dpfilter_sdk import InputError, StateError
from dpfilter_sdk._proto import admin_pb2 as pb
from dpfilter_sdk.channel import bearer, describe, method
from dpfilter_sdk.invite import Invite, split_address
from dpfilter_sdk.storage import lock_folder
from dpfilter_sdk.toml_file import read_text

from . import restore
from .files import new_folder, write_private
from .folder import Folder
from .log.sqlite import SqliteLog
from .rpc import Code, digest, new_token
from .upkeep import copy_log


def ask(folder: Folder, name: str, request: Message, timeout: float = 30) -> None:
    """Call a method of the Admin service, at the first of the aggregator's addresses that answers."""
    settings, failures = folder.settings, []
    host, port = split_address(settings.listen)
    local = f"127.0.0.1:{port}" if host in ("::", "0.0.0.0") else settings.listen
    for address in dict.fromkeys([local, *settings.addresses]):
        with folder.channel(address) as channel:
            try:
                method(channel, f"Admin.{name}")(request, timeout, bearer(folder.operator_token))
                return
            except grpc.RpcError as error:
                if error.code() not in (Code.UNAVAILABLE, Code.DEADLINE_EXCEEDED):
                    raise InputError(error.details()) from None
                failures.append(f"{address}: {describe(error)}")
    raise StateError(f"the daemon must be running for this, and did not answer ({failures[0]})")


def rotate_invite(folder: Folder, shipped: Path | None = None) -> None:
    """Make a new token, or take over that of an invite which apps already have."""
    token = Invite.load(shipped).token if shipped else new_token()
    ask(folder, "RotateInvite", pb.RotateInviteRequest(token=token))
    folder.write_invite(token)


def rotate_token(folder: Folder) -> None:
    token, old = new_token(), folder.settings.operator_sha256
    write_private(folder.token_file, token + "\n")
    write_private(folder.settings_file, read_text(folder.settings_file).replace(old, digest(token)))


def rotate_certificate(folder: Folder, own: tuple[Path, Path] | None) -> None:
    if not folder.settings.tls:
        raise InputError("this aggregator runs without TLS")
    if own and folder.certificates.ca_key.exists():
        raise InputError("devices trust only this folder's own authority; leave out --cert and --key")
    if own:
        folder.certificates.adopt(*own)
    else:
        folder.certificates.issue(folder.settings.addresses)


async def back_up(folder: Folder, target: Path) -> None:
    """The copy holds its log in SQLite, wherever the original's is."""
    if target.resolve().is_relative_to(folder.path.resolve()):
        raise InputError(f"{target} lies inside {folder.path}; choose a folder outside it")
    async with folder.reading() as (log, _):
        skipped = (folder.log_file.name, folder.url_file.name, folder.origin_file.name, "lock", ".")
        files = [path for path in folder.path.glob("*") if not path.name.startswith(skipped)]
        with new_folder(target):
            restore.mark_as_copy(Folder(target))
            if isinstance(log, SqliteLog):
                await log.copy_to(Folder(target).log_file)
            else:
                async with aclosing(SqliteLog(Folder(target).log_file)) as copy:
                    await copy_log(log, copy)
            _copy(folder, [*files, *folder.path.glob("tls/*")], target)


def declare_restored(folder: Folder) -> None:
    _require_sqlite(folder)
    os.close(lock_folder(folder.path))  # a daemon reads the mark only as it starts
    restore.mark_as_copy(folder)


def _require_sqlite(folder: Folder) -> None:
    if folder.log_url or not folder.log_file.exists():
        raise InputError(f"{folder.path} has no SQLite log")


async def migrate(folder: Folder, url: str) -> int:
    _require_sqlite(folder)
    restore.notice_old_backup(folder)
    if restore.is_copy(folder):
        raise InputError(f"{folder.path} is a copy; serve it once, so that its log records that")
    # The writable log holds the folder's lock, so no daemon runs meanwhile.
    async with aclosing(SqliteLog(folder.log_file)) as source, aclosing(await folder.connect(url)) as target:
        count = await copy_log(source, target)
        write_private(folder.url_file, url + "\n")
    for suffix in ("", "-wal", "-shm"):
        with suppress(FileNotFoundError):
            Path(f"{folder.log_file}{suffix}").rename(f"{folder.log_file}.moved{suffix}")
    return count


def ingest_folder(folder: Folder, target: Path) -> None:
    """Leaves out the authority's key, the invite, and the operator's and the helper's tokens."""
    nats = folder.settings.nats
    own = [Path(name) for name in (nats.ca, nats.certificate, nats.key, nats.credentials) if name]
    files = [folder.settings_file, folder.study_file, folder.url_file, folder.certificates.server]
    with new_folder(target):
        _copy(folder, [*files, *(path for path in own if path.is_relative_to(folder.path))], target)


def _copy(folder: Folder, files: list[Path], target: Path) -> None:
    for path in filter(Path.is_file, files):
        write_private(target / path.relative_to(folder.path), path.read_bytes())
