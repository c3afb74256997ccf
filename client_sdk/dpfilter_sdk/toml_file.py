"""Reading TOML as people save it, with errors that name the file, the key and what was expected."""

import codecs
import math
import os
import re
import tomllib
from collections.abc import Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np

from .aliases import FilePath, Floats
from .errors import InputError

MAX_BYTES = 400 * 1024  # even with every character escaped, a study fits in one entry of the log
MAX_NAME = 200
_REQUIRED: Any = object()
_T = TypeVar("_T")


def path_text(path: FilePath, what: str, error: type[InputError] = InputError) -> str:
    """A path that the operating system can be asked for. `what` names the argument in errors."""
    try:
        if b"\0" not in os.fsencode(path):
            return os.fsdecode(path)
    except TypeError:
        raise error(f"{what} must be a path, not {type(path).__name__}") from None
    except UnicodeError:
        pass
    raise error(f"{what} has a character that no path can have: {path!r}")


def read_text(path: FilePath, error: type[InputError] = InputError) -> str:
    """A small file's text, from UTF-8, UTF-16 or Windows-1252, with any line ends."""
    path = path_text(path, "the file's name", error)
    try:
        with open(path, "rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as cause:
        raise error(f"{path}: cannot be read: {cause.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise error(f"{path}: larger than the limit of {MAX_BYTES // 1024} KiB")
    marked = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Western text has its accents one or two at a time; other code pages, and damaged UTF-8, do not.
    western = not re.search(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]", raw)
    for encoding in ["utf-16"] if marked else ["utf-8-sig", *["cp1252"] * western]:
        try:
            return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError:
            continue
    raise error(f"{path}: not text in a known encoding; save it as UTF-8")


class Table:
    """One TOML table. Each getter checks a key; `finish` refuses the keys that none asked for."""

    def __init__(self, data: dict[str, Any], source: str, error: type[InputError], prefix: str = "") -> None:
        self._data, self._source, self._error, self._prefix = data, source, error, prefix
        self._known: list[str] = []

    @classmethod
    def parse(cls, text: str, source: str, error: type[InputError] = InputError) -> "Table":
        if len(text) > MAX_BYTES:
            raise error(f"{source}: larger than the limit of {MAX_BYTES // 1024} KiB")
        # The parser's cost is quadratic in the parts of a dotted key.
        if any(line.partition("=")[0].count(".") > 64 for line in text.split("\n") if _has_key(line)):
            raise error(f"{source}: nested too deeply")
        try:
            return cls(tomllib.loads(text.removeprefix("\ufeff")), source, error)
        except RecursionError:
            raise error(f"{source}: nested too deeply") from None
        except ValueError as cause:
            raise error(f"{source}: not valid TOML: {cause}") from None

    def __contains__(self, key: str) -> bool:
        self._known.append(key)
        return key in self._data

    def names_in_use(self) -> list[str]:
        return list(self._data)

    def fail(self, key: str, problem: str) -> NoReturn:
        name = f"{self._prefix}{key}"
        raise self._error(f"{self._source}: {name if name.isprintable() else repr(name)}: {problem}")

    def finish(self) -> None:
        for key in self._data:
            if key not in self._known:
                self.fail(key, f"unknown key; expected one of {', '.join(dict.fromkeys(self._known))}")

    def version(self, newest: int, usual: int | None = None) -> int:
        self.get("format", f"the line `format = {usual or newest}` at the top of the file")
        version = self.integer("format", 1)
        if version > newest:
            self.fail("format", f"version {version} needs a newer dpfilter; this one reads up to {newest}")
        return version

    def get(self, key: str, expected: str, default: Any = _REQUIRED) -> Any:
        if key in self:
            return self._data[key]
        if default is _REQUIRED:
            twin = next((name for name in self._data if name.lower() == key.lower()), None)
            self.fail(key, f"missing; expected {expected}" + (f" (found {twin!r})" if twin else ""))
        return default

    def _checked(self, key: str, expected: str, value: _T, valid: bool) -> _T:
        if not valid:
            self.fail(key, f"expected {expected}, not {_excerpt(value)}")
        return value

    def table(self, key: str, default: Any = _REQUIRED) -> "Table":
        value = self.get(key, "a table", default)
        self._checked(key, "a table", value, isinstance(value, dict))
        return Table(value, self._source, self._error, f"{self._prefix}{key}.")

    def text(self, key: str, default: str = _REQUIRED, longest: int = MAX_NAME) -> str:
        expected = f"text of at most {longest} characters"
        value: str = self.get(key, expected, default)
        return self._checked(key, expected, value, isinstance(value, str) and len(value) <= longest)

    def line(self, key: str, default: str = _REQUIRED) -> str:
        value = self.text(key, default)
        return self._checked(key, "one line of printable text", value, _printable(value))

    def flag(self, key: str, default: bool) -> bool:
        value: bool = self.get(key, "true or false", default)
        return self._checked(key, "true or false", value, isinstance(value, bool))

    def choice(self, key: str, options: Sequence[str], default: str = _REQUIRED) -> str:
        expected = " or ".join(map(repr, options))
        value: str = self.get(key, expected, default)
        value = value.lower() if isinstance(value, str) else value
        return self._checked(key, expected, value, value in options)

    def integer(self, key: str, low: int, high: int = 2**53, default: int = _REQUIRED) -> int:
        expected = f"a whole number from {low} to {high:,}"
        value: int = self.get(key, expected, default)
        return self._checked(key, expected, value, type(value) is int and low <= value <= high)

    def number(self, key: str, low: float, high: float, default: float = _REQUIRED) -> float:
        expected = f"a number from {low:g} to {high:g}"
        value = self.get(key, expected, default)
        return float(self._checked(key, expected, value, _is_number(value) and low <= value <= high))

    def names(self, key: str, most: int, default: Sequence[str] = _REQUIRED) -> tuple[str, ...]:
        expected = f"a list of 1 to {most} distinct names"
        value = self.get(key, expected, default)
        valid = isinstance(value, list | tuple) and 1 <= len(value) <= most and all(map(is_name, value))
        return tuple(self._checked(key, expected, value, valid and len(set(value)) == len(value)))

    def array(self, key: str, shape: tuple[int | None, ...], default: Floats | None = None) -> Floats:
        """A read-only vector or matrix of finite numbers. `None` in `shape` allows any length."""
        sizes = " x ".join("n" if size is None else str(size) for size in shape)
        expected = f"a {sizes} matrix, as a list of rows" if len(shape) == 2 else f"a list of {sizes} numbers"
        if default is not None and key not in self:
            array = np.array(default, dtype=float)
        else:
            value = self.get(key, expected)
            rows = value if len(shape) == 2 else [value]
            nested = isinstance(rows, list) and all(isinstance(row, list) for row in rows)
            self._checked(key, expected, value, nested and len({len(row) for row in rows}) == 1)
            for item in (item for row in rows for item in row):
                self._checked(key, "finite numbers below 1e100", item, _is_number(item) and abs(item) < 1e100)
            array = np.array(value, dtype=float)
            if any(want not in (None, got) or not got for want, got in zip(shape, array.shape, strict=True)):
                self.fail(key, f"expected {expected}, not {' x '.join(map(str, array.shape))}")
        array.flags.writeable = False
        return array


def is_name(value: object) -> bool:
    return isinstance(value, str) and 0 < len(value) <= MAX_NAME and _printable(value)


def _excerpt(value: object) -> str:
    try:
        return repr(value)[:60]
    except (ValueError, RecursionError):  # Python prints no integer of thousands of digits
        return "something too large to show"


def _printable(text: str) -> bool:
    """Joiners, which Persian and emoji need, and no-break spaces count too."""
    return text.isprintable() or re.sub("[\u200c\u200d\xa0]", "", text).isprintable()


def _is_number(value: object) -> bool:
    return type(value) is int or (type(value) is float and math.isfinite(value))


def _has_key(line: str) -> bool:
    """Whether a line sets a key or opens a table, as opposed to a comment or a row of numbers."""
    line = line.strip()
    return not line.startswith("#") and ("=" in line or (line.startswith("[") and "," not in line))
