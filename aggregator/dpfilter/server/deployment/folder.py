"""An aggregator's folder: what `init` makes, and which log it uses."""

import os
import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import tomli_w

from dpfilter.kinds import kind_of
from dpfilter_sdk import InputError, StateError, Study
from dpfilter_sdk.addresses import split_address
from dpfilter_sdk.storage import lock_folder
from dpfilter_sdk.toml_file import read_text
from dpfilter_sdk.transport import invite
from dpfilter_sdk.transport.channel import open_channel

from ..log import Damaged, Kind, Log, control
from ..log.backends.sqlite import SqliteLog
from ..log.base import NatsSettings
from ..rpc.serving import digest, free_address, new_token, public_and_listen
from .certificates import Certificates
from .private_files import new_folder, read_token, write_private
from .settings import HOLDERS, Holder, Settings

DEFAULT_ADDRESS, DEFAULT_HTTP = "127.0.0.1:7470", "127.0.0.1:7471"


def _check_url(url: str) -> None:
    if not all(part.startswith(("nats://", "tls://")) for part in url.split(",")):
        raise InputError("a log's URL is nats://HOST:PORT or tls://HOST:PORT, or several with commas")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.certificates = Certificates(path)
        self.settings_file, self.study_file = path / "aggregator.toml", path / "study.toml"
        self.invite_file, self.token_file = path / "invite.toml", self.token_file_of("operator")
        self.helper_token_file = path / "helper.token"
        self.gateway_token_file = self.token_file_of("gateway")
        self.gateway_file = path / "gateway.toml"  # only in a folder from `admin gateway-folder`
        self.deferred_file = path / "deferred.db"  # of an MQTT gateway that runs from this folder
        self.log_file, self.url_file = path / "log.db", path / "log.url"
        self.origin_file = path / "origin.toml"
        self.lock_file = path / "lock"

    @classmethod
    def create(
        cls,
        path: Path,
        study: Study,
        addresses: Sequence[str] = (),
        *,
        listen: str | None = None,
        http: str | None = None,
        tls: bool = True,
        own_certificate: tuple[Path, Path, Path | None] | None = None,
        helper_token: str = "",
        **chosen: Any,
    ) -> "Folder":
        """Make a new folder. `chosen` overrides other `Settings`."""
        kind_of(study).check_servable()
        if kind_of(study).masked and not helper_token:
            raise InputError(
                "a masked study needs --helper-token: aggregator.token, from the helper's folder"
            )
        if helper_token and not kind_of(study).masked:
            raise InputError('--helper-token is for a masked study; leave it out, or set trust = "masked"')
        if http is None:  # a second aggregator on this machine should not collide with the first
            http = free_address("127.0.0.1:0") if addresses else DEFAULT_HTTP
        public, bound = public_and_listen(addresses or [DEFAULT_ADDRESS], listen)
        folder, invite_token, tokens = cls(path), new_token(), {holder: new_token() for holder in HOLDERS}
        nats = NatsSettings(f"dpfilter_{secrets.token_hex(6)}")
        chosen |= {f"{holder}_sha256": digest(token) for holder, token in tokens.items()}
        chosen |= {"invite_sha256": digest(invite_token), "nats": nats, "tls": tls}
        settings = Settings(public, bound, http and free_address(http), **chosen)
        with new_folder(path):
            if own_certificate:
                folder.certificates.adopt(public, *own_certificate)
            elif tls:
                folder.certificates.create(public)
            write_private(folder.study_file, study.text)
            for holder, token in tokens.items():
                write_private(folder.token_file_of(holder), token + "\n")
            if helper_token:
                write_private(folder.helper_token_file, helper_token + "\n")
            write_private(folder.settings_file, settings.text())
            folder.write_invite(invite_token)
        return folder

    @cached_property
    def settings(self) -> Settings:
        self.check()
        return Settings.load(self.settings_file)

    def check(self) -> None:
        """Raise if this is not an aggregator's folder, and say what may have been meant."""
        if self.settings_file.exists():
            return
        if Folder(self.path.parent).settings_file.exists() and self.path.exists():
            hint = f"give {self.path.parent} itself"
        elif (self.path / "helper.toml").exists():
            hint = "it is a helper's, for `dpfilter helper serve`"
        elif self.path.is_dir():
            hint = f"it has no {self.settings_file.name}, so give the folder that `dpfilter init` made"
        else:
            what = "is a file" if self.path.exists() else "does not exist"
            hint = f"it {what}, so check the arguments, or make a folder with `dpfilter init`"
        raise InputError(f"{self.path} is not an aggregator's folder; {hint}")

    def token_file_of(self, holder: Holder) -> Path:
        return self.path / f"{holder}.token"

    @property
    def operator_token(self) -> str:
        if not self.token_file.exists():
            raise InputError(
                f"{self.token_file} is missing; use the folder that `init` made or, if the token is lost, "
                "run `dpfilter admin rotate-token`"
            )
        return read_token(self.token_file)

    @property
    def gateway_token(self) -> str:
        return read_token(self.gateway_token_file)

    @property
    def own_addresses(self) -> tuple[str, ...]:
        """Where a command beside the daemon looks for it: on this machine first."""
        host, port = split_address(self.settings.listen)
        local = f"127.0.0.1:{port}" if host in ("::", "0.0.0.0") else self.settings.listen
        return tuple(dict.fromkeys([local, *self.settings.addresses]))

    def write_invite(self, token: str) -> None:
        who = "A device also needs a ticket" if self.settings.tickets else "Whoever holds it can enrol"
        heading = f"# Ship this with the app, beside the study. {who}.\n"
        write_private(self.invite_file, heading + self.access_text(token))

    def access_text(self, token: str) -> str:
        """How to reach this aggregator with a token, in the form of an invite."""
        fields: dict[str, object] = {
            "format": invite.FORMAT,
            "addresses": self.settings.addresses,
            "token": token,
        }
        fields |= {"ca": self.certificates.trusted()} if self.settings.tls else {"tls": False}
        return tomli_w.dumps(fields, multiline_strings=True)

    def channel(self, address: str) -> Any:
        """A client's channel to this aggregator, with pings at a pace that the server allows."""
        options = [("grpc.keepalive_time_ms", 30_000), ("grpc.http2.max_pings_without_data", 0)]
        return open_channel(address, self.certificates.trusted(), self.settings.tls, options)

    @property
    def log_url(self) -> str | None:
        """The NATS servers that hold the log, or None if it is in this folder."""
        if not self.url_file.exists():
            return None
        if not (url := read_text(self.url_file).strip()):
            raise InputError(f"{self.url_file} is empty; write the URL of the NATS servers in it")
        return url

    def is_served(self) -> bool:
        """Whether a process holds the SQLite log. Finding out takes a free lock for an instant."""
        try:
            if self.lock_file.exists():
                os.close(lock_folder(self.path))
        except StateError:
            return True
        return False

    async def connect(self, url: str, *, create: bool = True) -> Log:
        _check_url(url)
        try:
            from ..log.backends.jetstream import JetStreamLog
        except ModuleNotFoundError:
            raise InputError("a log on NATS needs the `nats` extra: pip install '.[nats]'") from None
        return await JetStreamLog.connect(url, self.settings.nats, create=create)

    async def open_log(self, url: str | None = None, *, writable: bool = True) -> Log:
        """The folder's log. A URL is remembered, so that later commands need only the folder."""
        _, known = self.settings, self.log_url
        url = url or known
        if url:
            _check_url(url)
        # Before SQLite opens it, which would fill an empty file and remove its journal.
        if not known and (
            not self.log_file.stat().st_size if self.log_file.exists() else self.origin_file.exists()
        ):
            raise self._lost()
        if not url:
            if not writable and not self.log_file.exists():
                raise InputError(f"{self.path} has no log yet; run `dpfilter serve` first")
            return SqliteLog(self.log_file, writable=writable)
        if not known and self.log_file.exists():
            raise InputError(f"{self.path} already has a SQLite log; move it with `dpfilter admin migrate`")
        log = await self.connect(url, create=not known)
        if url != known:
            write_private(self.url_file, url + "\n")
        return log

    async def refuse_emptied(self, log: Log) -> None:
        """A log begins with its study, which is never removed. `origin.toml` is written after that."""
        if await log.was_written() or (not log.shared and self.origin_file.exists()):
            async with aclosing(log.scan(Kind.CONTROL, limit=1)) as entries:
                if not ((first := await anext(entries, None)) and control.select(control.StudyText, first)):
                    raise self._lost()

    def _lost(self) -> Damaged:
        where = f"the stream {self.settings.nats.stream}" if self.log_url else self.log_file
        return Damaged(
            f"{where} was emptied or removed, and a fresh start would let in revoked devices and old invites"
        )

    @asynccontextmanager
    async def reading(self) -> AsyncIterator[tuple[Log, Study]]:
        """The log and the study, for a reader beside a daemon that may be running."""
        async with aclosing(await self.open_log(writable=False)) as log:
            await self.refuse_emptied(log)
            yield log, Study.load(self.study_file)
