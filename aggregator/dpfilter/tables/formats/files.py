"""From paths to the bytes of each table: folders, archives and compression, within one limit for all."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import FilePath

from ..words import listed, natural_order, plural

MAX_BYTES = 128 * 2**20  # of all files together, once unpacked
MAX_FILES = 10_000
ZIP_MARK = b"PK\x03\x04"

_MAX_DEPTH = 2  # publishers often put a zip in a zip
_TABLE = re.compile(
    r"(?!(readme|licen[cs]e)\b).*\.(csv|tsv|psv|tab|txt|dat|parquet|pq|xls[xm]?|ods|zip|gz|bz2|xz)", re.I
)
_HIDDEN = re.compile(r"\.(?!\.?$)|~\$|__MACOSX$|_SUCCESS$")  # what systems and editors leave behind
_STRICT = (  # what a workbook saved as Strict (ISO 29500) spells otherwise than openpyxl expects
    (re.compile(rb'"http://purl\.oclc\.org/ooxml/(\w+)/'), rb'"http://schemas.openxmlformats.org/\1/2006/'),
    (re.compile(rb't="d"([^<>]{0,99}><v>[-\dT]{0,11}24:00:00<)'), rb't="str"\1'),
    (re.compile(rb"(<v>PT[\dHM]{1,20}\.\d{3})\d+S"), rb"\1S"),
)
_DAMAGE = (OSError, EOFError, ValueError, OverflowError, RuntimeError, zlib.error, lzma.LZMAError)


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Put a file's name before an error about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: {error}" if label else str(error)) from None


@contextmanager
def _refusing(problem: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile) as cause:
        raise InputError(problem.format(getattr(cause, "strerror", None) or cause)) from None


def table_paths(paths: Sequence[FilePath], notes: list[str]) -> list[str]:
    """The files that these paths stand for, each once: a folder stands for the tables in and below it."""
    found: dict[str, str] = {}
    for path in map(os.fsdecode, paths):
        with naming(path), _refusing("cannot be read: {}"):
            for file in _in_folder(path, notes) if os.path.isdir(path) else [path]:
                if (real := os.path.realpath(file)) in found:
                    notes.append(f"{file}: is named twice, and read once")
                found.setdefault(real, file)
    return list(found.values())


def _in_folder(folder: str, notes: list[str]) -> list[str]:
    def fail(error: OSError) -> None:
        raise error

    names: list[str] = []
    seen = 0
    for parent, folders, files in os.walk(folder, onerror=fail):
        _check_count(seen := seen + len(folders) + len(files))
        folders[:] = [name for name in folders if not _HIDDEN.match(name)]
        if links := [name for name in folders if Path(parent, name).is_symlink()]:
            notes.append(f"{parent}: skipped links to folders: {listed(links)}")
        paths = (Path(parent, name) for name in files)
        names += [str(path.relative_to(folder)) for path in paths if path.is_file() or not path.exists()]
    return [os.path.join(folder, name) for name in _tables_among(names, folder, notes)]


def _is_hidden(name: str) -> bool:
    return any(map(_HIDDEN.match, PurePath(name).parts))


def _tables_among(names: Sequence[str], label: str, notes: list[str]) -> list[str]:
    names = sorted((name for name in names if not _is_hidden(name)), key=natural_order)
    tables = [name for name in names if _TABLE.fullmatch(PurePath(name).name)]
    if not tables:
        raise InputError("holds no table: no file's name ends in .csv, .tsv, .txt, .parquet or .xlsx")
    if others := sorted({*names} - {*tables}):
        notes.append(f"{label}: skipped {plural(len(others), 'file')} not named as a table: {listed(others)}")
    return tables


def _check_count(files: int) -> None:
    if files > MAX_FILES:
        raise InputError(f"passes the limit of {MAX_FILES:,} files; use a part of them")


class Loader:
    """Reads files, and counts them and their bytes against the limits."""

    def __init__(self, notes: list[str]) -> None:
        self._notes = notes
        self._bytes = self._files = 0

    def load(self, paths: Sequence[FilePath]) -> list[tuple[str, bytes]]:
        """Each table's name and content. All are unpacked before any is parsed, to refuse too much early."""
        tables = []
        for path in table_paths(paths, self._notes):
            with naming(path), _refusing("cannot be read: {}"), open(path, "rb") as file:
                raw = file.read(MAX_BYTES + 1)
            tables += self._unpacked(path, raw, 0)
        return tables

    def spend(self, size: int) -> None:
        self._check_room(size)
        self._bytes += size

    def _check_room(self, size: int) -> None:
        if self._bytes + size > MAX_BYTES:
            raise InputError(f"passes the limit of {MAX_BYTES >> 20} MiB in all, unpacked; use a part of it")

    def _unpacked(self, label: str, raw: bytes, depth: int) -> list[tuple[str, bytes]]:
        """A format is told by the first bytes, not by the name."""
        with naming(label), _refusing("is compressed, but damaged, cut short or encrypted"):
            self._files += 1
            _check_count(self._files)
            self._check_room(len(raw))
            raw = _decompressed(raw, MAX_BYTES - self._bytes + 1)
            self._check_room(len(raw))
            members = self._members(raw) if raw.startswith(ZIP_MARK) else None
            if members is None or "xl/workbook.xml" in members:
                raw = raw if members is None else _stored(members)
                self.spend(len(raw))
                return [(label, raw)]
            if "mimetype" in members or "[Content_Types].xml" in members:
                raise InputError("is a document, or a spreadsheet other than xlsx; save it as CSV or xlsx")
            if depth == _MAX_DEPTH:
                raise InputError("is an archive within an archive within another; unpack it")
            shown = [name for name in members if not _is_hidden(name)]
            names = shown if len(shown) == 1 else _tables_among(shown, label, self._notes)
        tables = []
        for name in names:
            inner = label if len(shown) == 1 else f"{label}/{name}"
            tables += self._unpacked(inner, members.pop(name), depth + 1)
        return tables

    def _members(self, raw: bytes) -> dict[str, bytes]:
        _check_count(self._files + raw.count(b"PK\x01\x02"))  # each entry's mark: a long list is slow to open
        members = {}
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
            self._check_room(sum(entry.file_size for entry in entries))
            for entry in entries:
                # zipfile bounds the memory of one read only for these two methods.
                if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise InputError("is a zip with an unusual method of compression; unpack it")
                if entry.filename in members:
                    raise InputError(f"holds two files named {listed([entry.filename])}")
                with archive.open(entry) as member:
                    members[entry.filename] = member.read(entry.file_size + 1)
        return members


def _decompressed(raw: bytes, most: int) -> bytes:
    packed = io.BytesIO(raw)
    if raw.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=packed).read(most)
    if raw.startswith(b"BZh") and raw[4:10] == b"1AY&SY":
        return bz2.BZ2File(packed).read(most)
    if raw.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(packed).read(most)
    return raw


def _stored(members: dict[str, bytes]) -> bytes:
    """A workbook in the usual spelling, uncompressed so that its reader unpacks nothing past the limit."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            for strict, usual in _STRICT:
                content = strict.sub(usual, content)
            archive.writestr(zipfile.ZipInfo(name), content)
    return packed.getvalue()
