"""The parameters of a request for estimates. A bad one raises `InputError`."""

import re
import unicodedata

from aiohttp import web

from dpfilter.results.csv_rows import CsvLayout
from dpfilter.results.times import parse_step
from dpfilter_sdk import InputError, Study

from .running import Daemon


class Query:
    def __init__(self, request: web.Request, daemon: Daemon) -> None:
        self.study: Study = daemon.study
        self._given, self._latest = request.query, daemon.feed.latest[0] if daemon.feed.latest else -1

    def whole(self, name: str) -> int | None:
        text = self._given.get(name)
        if text is not None and not re.fullmatch(r"[0-9]{1,18}", text):
            raise InputError(f"`{name}` must be a whole number, from 0 on")
        return None if text is None else int(text)

    def flag(self, name: str) -> bool:
        if (text := (self._given.get(name) or "false").lower()) not in ("true", "false", "1", "0"):
            raise InputError(f"`{name}` must be true or false")
        return text in ("true", "1")

    def layout(self, *, groups: bool = False) -> CsvLayout:
        return CsvLayout(self.study, groups, self.flag("plain"), self.flag("details"), self.flag("doubt"))

    def step(self, name: str) -> int | None:
        try:
            return parse_step(self._given[name], self.study.period) if name in self._given else None
        except InputError as error:
            raise InputError(f"`{name}`: {error}") from None

    def steps(self, default: int | None = None) -> tuple[int, int]:
        """The first and the last. `from` and `to` are steps or times; `last` keeps so many at the end."""
        first, last, count = self.step("from"), self.step("to"), self.whole("last")
        last = self._latest if last is None else min(last, self._latest)
        count = default if first is None and count is None else count
        return max(first or 0, 0 if count is None else last - count + 1), last

    def group(self) -> str | None:
        """None stands for the whole fleet."""
        if "group" not in self._given:
            return None
        self.require_groups()
        if (name := unicodedata.normalize("NFC", self._given["group"])) not in self.study.groups:
            raise web.HTTPNotFound(text=f"the study has no group {name[:100]!r}\n")
        return name

    def require_groups(self) -> None:
        if not self.study.groups:
            raise web.HTTPNotFound(text="the study has no groups\n")
