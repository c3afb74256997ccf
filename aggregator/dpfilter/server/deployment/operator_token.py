"""Which tokens are the operator's and the gateway's now, so that replacing one needs no restart.

A SQLite log has one process, which follows the settings in its folder. Processes on NATS have folders
of their own, so a replacement reaches them through the log.
"""

from contextlib import suppress
from typing import Any

from dpfilter_sdk import InputError

from ..log.enrolment import Enrolment
from ..rpc.serving import require
from .folder import Folder
from .settings import Settings


class _Token:
    holder: str

    def __init__(self, folder: Folder, enrolment: Enrolment, shared: bool) -> None:
        self._file, self._enrolment, self._shared = folder.settings_file, enrolment, shared
        self._settings = folder.settings
        self._version: tuple[int, int] | None = None  # of the file, when it was last read

    @property
    def digest(self) -> str:
        """Empty, which no token matches, if there is none."""
        if self._shared and (announced := self._enrolment.token_digests.get(self.holder)):
            return announced
        with suppress(OSError, InputError):  # a file that is being edited changes nothing
            found = self._file.stat()
            if (version := (found.st_ino, found.st_ctime_ns)) != self._version:
                self._settings, self._version = Settings.load(self._file), version
        return self._settings.token_digest(self.holder)

    def require(self, context: Any) -> None:
        require(context, self.digest, f"the {self.holder}'s token")


class OperatorToken(_Token):
    holder = "operator"


class GatewayToken(_Token):
    holder = "gateway"
