"""The tokens of the operator, of readers and of gateways, and replacing one with no restart.

A SQLite log has one process, which follows the settings in its folder. Processes on NATS have folders
of their own, so a replacement reaches them through the log.
"""

import asyncio
import re
from contextlib import aclosing, suppress
from typing import Any

from dpfilter_sdk import InputError
from dpfilter_sdk.toml_file import read_text

from ..log import Kind, Log, control
from ..registry.registry import Secrets
from ..rpc.serving import Code, Refusal, digest, matches, new_token, require, secret_of
from .folder import Folder
from .private_files import exclusively, write_private
from .settings import Holder, Settings, token_line

SPREAD = 1.0  # seconds in which every process on NATS reads a new control entry
_RECORDS = {cls.name: cls for cls in control.HolderToken.__subclasses__()}
FOR_READING = "the token in reader.token, or the operator's token"


class Tokens:
    """Which tokens a running daemon accepts now."""

    def __init__(self, folder: Folder, secrets: Secrets, shared: bool) -> None:
        self._file, self._secrets, self._shared = folder.settings_file, secrets, shared
        self._settings, self._public = folder.settings, folder.settings.public_estimates
        self._version: tuple[int, int] | None = None  # of the file, when it was last read

    def _digest(self, holder: Holder) -> str:
        """Empty, which no token matches, if there is none."""
        if self._shared and (announced := self._secrets.token_digests.get(holder)):
            return announced
        with suppress(OSError, InputError):  # a file that is being edited changes nothing
            found = self._file.stat()
            if (version := (found.st_ino, found.st_ctime_ns)) != self._version:
                self._settings, self._version = Settings.load(self._file), version
        return self._settings.token_digest(holder)

    def is_of(self, holder: Holder, secret: str) -> bool:
        return matches(secret, self._digest(holder))

    def may_read(self, secret: str) -> bool:
        return self._public or self.is_of("operator", secret) or self.is_of("reader", secret)

    def require(self, holder: Holder, context: Any) -> None:
        require(context, self._digest(holder), f"the {holder}'s token")

    def require_reader(self, context: Any) -> None:
        if not self.may_read(secret_of(context)):
            raise Refusal(Code.UNAUTHENTICATED, f"this call needs {FOR_READING}")


async def rotate_token(folder: Folder, holder: Holder) -> None:
    """It needs neither the old token nor the daemon, so if it is cut short it can be run again."""
    with exclusively(folder.path):
        await _rotate(folder, holder)


async def _rotate(folder: Folder, holder: Holder) -> None:
    if not folder.log_url:
        _write_token(folder, holder)
        return
    async with aclosing(await folder.open_log()) as log:
        await announce_token(log, holder, _write_token(folder, holder))
    await asyncio.sleep(SPREAD)


async def ensure_gateway_token(folder: Folder) -> None:
    """A folder that release 1 made has none. One without the operator's token gets none."""

    def lacks() -> bool:
        return folder.token_file.exists() and not Settings.load(folder.settings_file).gateway_sha256

    if lacks():
        with exclusively(folder.path):
            if lacks():  # another command may have come first
                await _rotate(folder, "gateway")


async def announce_token(log: Log, holder: Holder, hashed: str) -> None:
    if hashed:
        await log.append(Kind.CONTROL, control.encode(_RECORDS[holder](hashed)))


def _write_token(folder: Folder, holder: Holder) -> str:
    token, key, text = new_token(), f"{holder}_sha256", read_text(folder.settings_file)
    if old := Settings.load(folder.settings_file).token_digest(holder):
        line = rf"""({key}["']?\s*=\s*["']+){re.escape(old)}"""
        text, found = re.subn(line, rf"\g<1>{digest(token)}", text)
    else:
        text = re.sub(r"(?m)^(\s*format\s*=\s*)1\b", r"\g<1>2", text)  # format 1 has no such key
        added = rf"\g<0>\n{token_line(holder, digest(token))}"
        text, found = re.subn(r"(?m)^[ \t]*\[\s*tokens\s*\].*", added, text)
    if not found:
        raise InputError(
            f"{folder.settings_file}: write tokens.{key} as plain text on one line under [tokens]"
        )
    write_private(folder.token_file_of(holder), token + "\n")
    write_private(folder.settings_file, text)
    return digest(token)
