"""From a file's bytes to its text: compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib

from dpfilter_sdk import InputError
from dpfilter_sdk.toml_file import FilePath

MAX_BYTES = 128 * 2**20  # before and after decompression

_MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(0x80, 0x100)}
_FOREIGN = {b"\xd0\xcf\x11\xe0": "a spreadsheet", b"PAR1": "Parquet", b"%PDF": "a PDF", b"SQLite f": "SQLite"}


def load_text(path: FilePath, encoding: str | None, notes: list[str]) -> str:
    try:
        with open(path, "rb") as file:
            raw = _limited(file.read(MAX_BYTES + 1))
    except (OSError, ValueError) as cause:
        if isinstance(cause, InputError):
            raise
        raise InputError(f"cannot be read: {getattr(cause, 'strerror', None) or cause}") from None
    try:
        raw = _limited(_unpacked(raw))
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError):
        raise InputError("is compressed, but damaged, cut short or encrypted") from None
    for mark, kind in _FOREIGN.items():
        if raw.startswith(mark):
            raise InputError(f"is {kind}; save the table as CSV")
    text = _decoded(raw, encoding, notes).rstrip("\x1a\0")  # DOS's end mark, or a logger's padding
    if "\0" in text:
        text = re.sub(r'(?<!\0)\0+(?=[,;|"\t\r\n])', "", text)  # the padding of fixed-width cells
        if "\0" in text:
            raise InputError("is not a text file; save the table as CSV, or name its --encoding")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _limited(raw: bytes) -> bytes:
    if len(raw) > MAX_BYTES:
        raise InputError(f"holds more than the limit of {MAX_BYTES >> 20} MiB of text; use a part of it")
    return raw


def _unpacked(raw: bytes) -> bytes:
    """The content, by the file's first bytes and not its name. Stops just past the limit."""
    packed = io.BytesIO(raw)
    if raw.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=packed).read(MAX_BYTES + 1)
    if raw.startswith(b"BZh") and raw[4:10] == b"1AY&SY":
        return bz2.BZ2File(packed).read(MAX_BYTES + 1)
    if raw.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(packed).read(MAX_BYTES + 1)
    if not raw.startswith(b"PK\x03\x04"):
        return raw
    with zipfile.ZipFile(packed) as archive:
        files = [f for f in archive.infolist() if not f.is_dir() and not f.filename.startswith("__MACOSX")]
        # zipfile bounds the memory of one read only for these two methods.
        if len(files) != 1 or files[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError("is a spreadsheet, or an archive other than a plain zip of one file; use CSV")
        with archive.open(files[0]) as member:
            return member.read(MAX_BYTES + 1)


def _decoded(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    chosen = encoding or _marked_encoding(raw)
    try:
        return raw.decode(chosen or "utf-8")
    except LookupError:
        raise InputError(f"unknown --encoding {encoding!r}") from None
    except UnicodeError:
        if chosen:
            raise InputError(f"is not valid {chosen}; name its --encoding") from None
    # Digits and separators are the same in every legacy code page: only names and ids can be misspelt.
    notes.append("not UTF-8, so read as Windows-1252; if names or ids look wrong, give --encoding")
    # What is valid UTF-8 stays so: in files joined from two sources, an id must not split in two.
    return raw.decode("utf-8", "surrogateescape").translate(_WINDOWS)


def _marked_encoding(raw: bytes) -> str | None:
    """What a byte-order mark says; without one, UTF-16 shows as a zero in every other byte."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
