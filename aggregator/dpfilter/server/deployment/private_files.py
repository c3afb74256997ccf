"""The files of a daemon's folder: owner-only, and written whole or not at all."""

import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dpfilter_sdk import InputError, StateError
from dpfilter_sdk.toml_file import read_text

TURN_WAIT = 30.0  # seconds for which a command waits for another


def read_token(path: Path) -> str:
    token = read_text(path).strip()
    if not (token and token.isascii() and token.isprintable()):
        raise InputError(f"{path}: expected a token, on one line")
    return token


def write_private(path: Path, content: str | bytes) -> None:
    """Replace a file atomically and durably."""
    path.parent.mkdir(mode=0o700, exist_ok=True)
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(descriptor, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(descriptor)
        os.replace(draft, path)
    except OSError as error:  # a full disk's names no file
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        Path(draft).unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


@contextmanager
def exclusively(folder: Path) -> Iterator[None]:
    """For commands that change or copy a folder's files. The folder itself is locked, which takes no room."""
    lock, deadline = os.open(folder, os.O_RDONLY), time.monotonic() + TURN_WAIT
    try:
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise StateError(f"another admin command is at work on {folder}; try again") from None
                time.sleep(0.02)
        yield
    finally:
        os.close(lock)


@contextmanager
def new_folder(path: Path) -> Iterator[None]:
    """Fill a folder that is new or empty. On an error it is left empty, so the command can be run again."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise InputError(f"{path} already exists and is not empty; choose a new folder")
    path.mkdir(parents=True, exist_ok=True)
    path.chmod(0o700)
    try:
        yield
    except BaseException:
        for item in path.iterdir():
            shutil.rmtree(item) if item.is_dir() else item.unlink()
        raise
