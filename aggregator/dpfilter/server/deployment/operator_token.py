"""Which token is the operator's now, so that replacing it needs no restart.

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


class OperatorToken:
    def __init__(self, folder: Folder, enrolment: Enrolment, shared: bool) -> None:
        self._file, self._enrolment, self._shared = folder.settings_file, enrolment, shared
        self._in_settings = folder.settings.operator_sha256
        self._version: tuple[int, int] | None = None  # of the file, when it was last read

    @property
    def digest(self) -> str:
        if self._shared and self._enrolment.operator_digest:
            return self._enrolment.operator_digest
        with suppress(OSError, InputError):  # a file that is being edited changes nothing
            found = self._file.stat()
            if (version := (found.st_ino, found.st_ctime_ns)) != self._version:
                self._in_settings, self._version = Settings.load(self._file).operator_sha256, version
        return self._in_settings

    def require(self, context: Any) -> None:
        require(context, self.digest, "the operator's token")
