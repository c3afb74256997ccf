"""From a file's bytes to its text: encoding and line ends."""

import codecs
import re

from dpfilter_sdk import InputError

NOT_UTF_8 = (
    "not UTF-8, so read as Windows-1252; if names or ids look wrong, give --encoding, "
    "such as cp949 for Korean, cp932 for Japanese, gb18030 for Chinese or cp1251 for Cyrillic"
)

_MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(0x80, 0x100)}


def decode_text(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    text = _decoded(raw, encoding, notes).rstrip("\x1a\0")  # DOS's end mark, or a logger's padding
    if "\0" in text:
        text = re.sub(r'(?<!\0)\0+(?=[,;|"\t\r\n])', "", text)  # the padding of fixed-width cells
        if "\0" in text:
            raise InputError("is not a text file; save the table as CSV, or name its --encoding")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    chosen = encoding or _marked_encoding(raw)
    try:
        if chosen and "escape" in codecs.lookup(chosen).name:  # for Python's literals, and not for files
            raise LookupError
        return raw.decode(chosen or "utf-8")
    except UnicodeError:
        if chosen:
            raise InputError(f"is not valid {chosen}; name its --encoding") from None
    except (LookupError, ValueError):
        raise InputError(f"unknown --encoding {encoding!r}") from None
    # Digits and separators are the same in every legacy code page: only names and ids can be misspelt.
    notes.append(NOT_UTF_8)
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
