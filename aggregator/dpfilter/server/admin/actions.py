"""What an operator does to an aggregator from outside its process."""

import time
from contextlib import ExitStack, aclosing, closing, suppress
from pathlib import Path
from typing import Any

import grpc
from google.protobuf.message import Message

from dpfilter_sdk import InputError, StateError, Study
from dpfilter_sdk._proto import admin_pb2 as pb
from dpfilter_sdk.transport.channel import bearer, describe, method
from dpfilter_sdk.transport.invite import Invite

from ..archive.checkpoints import load_checkpoint
from ..archive.copying import copy_log
from ..archive.packs import decode_pack
from ..deployment import restore
from ..deployment.folder import Folder
from ..deployment.private_files import exclusively, new_folder, write_private
from ..deployment.settings import HOLDERS
from ..deployment.tokens import announce_token, ensure_gateway_token
from ..gateway.mqtt.deferred import Deferred
from ..log import Kind, Log
from ..log.backends.sqlite import SqliteLog
from ..log.records import report_dtype
from ..registry.registry import Registry
from ..rpc.serving import LOG_UNAVAILABLE, Code, new_token


class AdminClient(ExitStack):
    """Calls the Admin service, at the first of the aggregator's addresses that answers."""

    def __init__(self, folder: Folder) -> None:
        super().__init__()
        self._addresses = folder.own_addresses
        self._folder, self._metadata = folder, bearer(folder.operator_token)
        self._answered: dict[str, Any] = {}  # the address that last did, and its channel

    def ask(self, name: str, request: Message, timeout: float = 30, attempts: int = 1) -> Any:
        failures, reached = [], []
        for attempt in range(attempts):
            time.sleep(attempt)
            for address in dict.fromkeys([*self._answered, *self._addresses]):
                channel = self._answered.pop(address, None) or self.enter_context(
                    self._folder.channel(address)
                )
                try:
                    answer = method(channel, f"Admin.{name}")(request, timeout, self._metadata)
                except grpc.RpcError as error:
                    if error.code() not in (Code.UNAVAILABLE, Code.DEADLINE_EXCEEDED):
                        raise InputError(error.details()) from None
                    failures.append(f"{address}: {describe(error)}")
                    if str(error.details()).startswith(LOG_UNAVAILABLE):
                        reached.append(f"the daemon is running, but {error.details()}")
                    elif error.code() == Code.DEADLINE_EXCEEDED:
                        reached.append(f"{address} did not answer in {timeout:g} s; it may still do this")
                else:
                    self._answered[address] = channel
                    return answer
        if reached:
            raise StateError(reached[0])
        raise StateError(
            f"the daemon must be running for this, and did not answer ({failures[0]}); "
            f"start it with `dpfilter serve {self._folder.path}`"
        )


def ask(folder: Folder, name: str, request: Message, timeout: float = 30) -> pb.Done:
    with AdminClient(folder) as daemon:
        done: pb.Done = daemon.ask(name, request, timeout)
        return done


def _naming(who: str) -> dict[str, Any]:
    """A request's fields for a pseudonym or a label. A number may be either, and the daemon knows which."""
    is_number = who.isascii() and who.isdigit() and len(who) < 20 and int(who) < 2**63
    return {"participant": int(who) if is_number else -1, "label": who}


def revoke(folder: Folder, who: str) -> int:
    return ask(folder, "Revoke", pb.RevokeRequest(**_naming(who))).participants[0]


def suspend(folder: Folder, who: str, resume: bool) -> int:
    return ask(folder, "Suspend", pb.SuspendRequest(**_naming(who), resume=resume)).participants[0]


def rotate_invite(folder: Folder, shipped: Path | None = None) -> None:
    """Make a new token, or take over that of an invite which apps already have."""
    token = Invite.load(shipped).token if shipped else new_token()
    with exclusively(folder.path):
        ask(folder, "RotateInvite", pb.RotateInviteRequest(token=token))
        folder.write_invite(token)


def retune(folder: Folder, study: Study) -> list[str]:
    """Returns the groups that it adds."""
    with exclusively(folder.path):
        before = set(Study.load(folder.study_file).groups)
        ask(folder, "Retune", pb.RetuneRequest(study=study.text))
        write_private(folder.study_file, study.text)
    return [name for name in study.groups if name not in before]


def erase(folder: Folder, who: str) -> tuple[list[int], list[str]]:
    """Erase reports and label. Returns whose, and a sentence for each place that may still hold them."""
    done = ask(folder, "Revoke", pb.RevokeRequest(**_naming(who), erase=True), timeout=3600)
    moved = sorted(folder.path.glob(f"{folder.log_file.name}.moved*"))
    remains = [
        *done.remains,
        *_erase_deferred(folder, who, by_pseudonym=who in map(str, done.participants)),
        *(f"{path} is left from `migrate`, and may hold its reports: delete it." for path in moved),
        "Backups and exports that were made before now still hold its reports.",
    ]
    if folder.settings.tickets:
        remains.append("Its label stays wherever those do, and in your own lists of tickets.")
    return list(done.participants), remains


def _erase_deferred(folder: Folder, who: str, by_pseudonym: bool) -> list[str]:
    """An MQTT gateway's packets go by id. Left there, they would be stored once the id had a new ticket."""
    if not folder.deferred_file.exists():
        return []
    remains = (
        f'{folder.deferred_file} may hold its id and packets: see "Deferred packets" in docs/guides/mqtt.md.'
    )
    if by_pseudonym:
        return [remains]
    try:
        with closing(Deferred(folder.deferred_file)) as deferred:
            deferred.forget(who)
    except (StateError, OSError) as error:
        return [f"{remains} They could not be removed ({error})."]
    return ["If it still publishes to the broker, its new packets may wait in deferred.db: stop it there."]


def rotate_certificate(folder: Folder, own: tuple[Path, Path] | None) -> None:
    if not folder.settings.tls:
        raise InputError("this aggregator runs without TLS, so it has no certificate to replace")
    if own and folder.certificates.ca_key.exists():
        raise InputError("devices trust only this folder's own authority; leave out --cert and --key")
    with exclusively(folder.path):
        if own:
            folder.certificates.adopt(folder.settings.addresses, *own)
        else:
            folder.certificates.issue(folder.settings.addresses)


async def check(folder: Folder) -> int:
    """Read the settings, the study and all of the log. Returns the number of entries."""
    async with folder.reading() as (log, study):
        return await check_log(log, study)


async def check_log(log: Log, study: Study) -> int:
    """Read all of it, and count its entries. Raises `Damaged` for the first that is."""
    await log.check_storage()
    count, dtype = 0, report_dtype(study)
    for kind in sorted(Kind, key=lambda kind: kind == Kind.CHECKPOINT):  # last, since it can be rebuilt
        async for entry in log.scan(kind):
            count += 1
            if kind == Kind.ARCHIVE:  # a pack of release 2 has only the checksums inside it
                decode_pack(entry.data, dtype)
    await Registry(log, study).sync()
    await load_checkpoint(log)
    return count


async def back_up(folder: Folder, target: Path) -> None:
    """The copy holds its log in SQLite, wherever the original's is."""
    if target.resolve().is_relative_to(folder.path.resolve()):
        raise InputError(f"{target} lies inside {folder.path}; choose a folder outside it")
    async with folder.reading() as (log, study):
        own = folder.log_file, folder.url_file, folder.origin_file, folder.lock_file, folder.deferred_file
        skipped = (*(path.name for path in own), ".")
        files = [path for path in folder.path.glob("*") if not path.name.startswith(skipped)]
        with new_folder(target):
            restore.mark_as_copy(Folder(target))
            if isinstance(log, SqliteLog):
                await log.copy_to(Folder(target).log_file)
            else:
                async with aclosing(SqliteLog(Folder(target).log_file)) as copy:
                    await copy_log(log, copy)
            _copy(folder, [*files, *folder.path.glob("tls/*")], target)
            try:
                async with aclosing(SqliteLog(Folder(target).log_file, writable=False)) as copy:
                    await check_log(copy, study)
            finally:
                for suffix in ("-wal", "-shm"):  # a reader leaves them, empty
                    Path(f"{Folder(target).log_file}{suffix}").unlink(missing_ok=True)


async def declare_restored(folder: Folder) -> None:
    async with folder.reading() as (log, study):
        if log.shared:
            await restore.record(Registry(log, study), time.time())
        elif folder.is_served():
            raise StateError("stop the daemon first: it reads the mark only as it starts")
        else:
            restore.mark_as_copy(folder)


async def migrate(folder: Folder, url: str) -> int:
    with exclusively(folder.path):
        return await _migrate(folder, url)


async def _migrate(folder: Folder, url: str) -> int:
    if folder.log_url or not folder.log_file.exists():
        raise InputError(
            f"{folder.path} has no SQLite log to move: it is on NATS already, or was never served"
        )
    restore.notice_old_backup(folder)
    if restore.is_copy(folder):
        raise InputError(f"{folder.path} is a copy; serve it once, so that its log records that")
    # The writable log holds the folder's lock, so no daemon runs meanwhile.
    async with aclosing(await folder.open_log()) as source, aclosing(await folder.connect(url)) as target:
        await folder.refuse_emptied(source)
        await check_log(source, Study.load(folder.study_file))  # or half of it would be left in the stream
        count = await copy_log(source, target)
        # A log that was on NATS before may name a token that has been replaced since.
        for holder in HOLDERS:
            await announce_token(target, holder, folder.settings.token_digest(holder))
        write_private(folder.url_file, url + "\n")
    for suffix in ("", "-wal", "-shm"):
        with suppress(FileNotFoundError):
            Path(f"{folder.log_file}{suffix}").rename(f"{folder.log_file}.moved{suffix}")
    return count


def ingest_folder(folder: Folder, target: Path) -> None:
    """Leaves out the authority's key, the invite and every token."""
    nats = folder.settings.nats
    own = [Path(name) for name in (nats.ca, nats.certificate, nats.key, nats.credentials) if name]
    files = [folder.settings_file, folder.study_file, folder.url_file, folder.certificates.server]
    with new_folder(target):
        _copy(folder, [*files, *(path for path in own if path.is_relative_to(folder.path))], target)


async def gateway_folder(folder: Folder, target: Path) -> None:
    """Holds only the addresses, the authority's certificate and the gateway's token."""
    await ensure_gateway_token(folder)
    heading = (
        "# For a gateway, never for devices: whoever holds it can report as any of the gateway's devices.\n"
    )
    text = heading + folder.access_text(folder.gateway_token)
    with new_folder(target):
        write_private(Folder(target).gateway_file, text)


def _copy(folder: Folder, files: list[Path], target: Path) -> None:
    with exclusively(folder.path):  # or a token might not match its hash
        for path in filter(Path.is_file, files):
            write_private(target / path.relative_to(folder.path), path.read_bytes())
