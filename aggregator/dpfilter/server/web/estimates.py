"""The routes that give the study, estimates, groups and forecasts, as JSON and as CSV."""

import asyncio
import csv
import io
import json
import math
from collections.abc import AsyncGenerator, Iterable, Sequence
from contextlib import aclosing

from aiohttp import web

from dpfilter.estimation.readout import plain_outputs
from dpfilter.kinds import kind_of
from dpfilter.kinds.bands import Bands
from dpfilter.kinds.guarantee import explain
from dpfilter.results.csv_rows import CsvLayout
from dpfilter.results.estimate import Estimate
from dpfilter.results.json_rows import json_groups, json_row
from dpfilter.text.rounding import rounded_up
from dpfilter_sdk import InputError, Study

from ..log import LogError
from ..log.records import has_proofs
from ..rpc.readers import Readers
from .history import FEWEST_POINTS, History, Steps, narrowed
from .query import Query
from .running import Daemon

MAX_JSON_STEPS, DEFAULT_JSON_STEPS = 10_000, 300

Rows = AsyncGenerator[Iterable[Sequence[str]]]  # of a CSV file, a few at a time


class EstimateRoutes:
    def __init__(self, daemon: Daemon, readers: Readers) -> None:
        study, self._readers = daemon.study, readers
        self._daemon, self._history = daemon, History(daemon.log, len(study.names), study.groups)

    async def study(self, _: web.Request) -> web.Response:
        study = self._daemon.study
        told = explain(study)
        keys = "name", "period", "names", "unit", "statistic", "epsilon", "delta", "trust"
        privacy = {key: getattr(told, key) for key in ("hidden", "visible", "learned", "longer", "trust")}
        terms = f"ε = {rounded_up(told.epsilon)}, δ = {rounded_up(told.delta)}"
        limits = [pair if all(map(math.isfinite, pair)) else None for pair in Bands(study).limits.tolist()]
        optional = {
            "groups": study.groups,
            "forecast_steps": kind_of(study).forecast_steps,
            "plain": bool(plain_outputs(study)),
            "timezone": study.timezone,
            "proofs": has_proofs(study),
        }
        return web.json_response(
            {key: getattr(study, key) for key in keys}
            | {"terms": terms, "privacy": privacy, "limits": limits}
            | {key: value for key, value in optional.items() if value}
        )

    async def history_json(self, request: web.Request) -> web.Response:
        query = Query(request, self._daemon)
        (first, last), group, points = query.steps(DEFAULT_JSON_STEPS), query.group(), query.whole("points")
        if points is not None and not FEWEST_POINTS <= points <= MAX_JSON_STEPS:
            raise InputError(f"`points` must be from {FEWEST_POINTS} to {MAX_JSON_STEPS:,}")
        if points or group is not None:
            steps, thinned = await self._history.read(first, last, points or MAX_JSON_STEPS, group)
            return await self._json(query.study, steps, thinned=thinned)
        steps = []
        async with aclosing(self._daemon.feed.read(first, last)) as published:
            while len(steps) < MAX_JSON_STEPS and (step := await anext(published, None)):
                steps.append(step)
        return await self._json(query.study, steps)

    async def history_csv(self, request: web.Request) -> web.StreamResponse:
        query = Query(request, self._daemon)
        (first, last), group, count = query.steps(), query.group(), query.whole("forecast")
        ahead = [] if count is None else await self._daemon.forecasts.ahead(count)
        if ahead:  # steps may have been published meanwhile, and none must be missing or come twice
            end = query.step("to")
            last = ahead[0][0] - 1 if end is None else min(end, ahead[0][0] - 1)
            ahead = [each for each in ahead if first <= each[0] and (end is None or each[0] <= end)]
        marked, layout = count is not None, query.layout()

        async def rows() -> Rows:
            async with aclosing(self._daemon.feed.read(first, last, groups=group is not None)) as published:
                async for each in published:
                    yield [[*row, *["0"] * marked] for row in _csv_rows(layout, narrowed([each], group))]
            yield [[*row, "1"] for row in _csv_rows(layout, narrowed(ahead, group))]

        return await self._send_csv(request, layout.header + ["is_forecast"] * marked, rows())

    async def groups_json(self, request: web.Request) -> web.Response:
        """The fleet's latest estimate, and beside it those of the groups at the same step."""
        (query := Query(request, self._daemon)).require_groups()
        latest = [self._daemon.feed.latest] if self._daemon.feed.latest else []
        groups = await asyncio.to_thread(json_groups, latest[0][1]) if latest else []
        return await self._json(query.study, latest, groups=groups)

    async def groups_csv(self, request: web.Request) -> web.StreamResponse:
        (query := Query(request, self._daemon)).require_groups()
        wanted, layout = query.steps(), query.layout(groups=True)

        async def rows() -> Rows:
            async with aclosing(self._daemon.feed.read(*wanted, groups=True)) as published:
                async for step, estimate in published:
                    yield layout.rows(step, estimate)

        return await self._send_csv(request, layout.header, rows())

    async def forecast_json(self, request: web.Request) -> web.Response:
        query = Query(request, self._daemon)
        return await self._json(query.study, await self._forecast(query))

    async def forecast_csv(self, request: web.Request) -> web.StreamResponse:
        query = Query(request, self._daemon)
        layout, steps = query.layout(), await self._forecast(query)

        async def rows() -> Rows:
            yield _csv_rows(layout, steps)

        return await self._send_csv(request, layout.header, rows())

    async def _forecast(self, query: Query) -> Steps:
        group, count = query.group(), query.whole("steps")
        if count is None:
            raise InputError("`steps` must say how many steps to forecast")
        return narrowed(await self._daemon.forecasts.ahead(count), group)

    async def _json(self, study: Study, steps: Steps, **more: object) -> web.Response:
        def text(lag: float, problems: list[str]) -> str:
            rows = [json_row(step, study.period, each) for step, each in steps]
            body = {"names": study.names, "unit": study.unit, "lag": lag, "estimates": rows}
            return json.dumps(body | {"problems": problems} | more, allow_nan=False)

        body = await asyncio.to_thread(text, self._daemon.lag, self._daemon.problems)
        return web.Response(text=body, content_type="application/json")

    async def _send_csv(self, request: web.Request, header: Sequence[str], rows: Rows) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": "text/csv; charset=utf-8"})
        await response.prepare(request)
        writer = csv.writer(buffer := io.StringIO(), lineterminator="\n")
        writer.writerow(header)
        try:
            async with aclosing(rows):
                async for some in rows:
                    writer.writerows(some)
                    if buffer.tell() > 1 << 15:
                        await self._readers.sent(response.write(buffer.getvalue().encode()))
                        await asyncio.sleep(0)  # a quick client never makes the write wait
                        buffer.seek(0)
                        buffer.truncate()
            await self._readers.sent(response.write_eof(buffer.getvalue().encode()))
        except (LogError, ConnectionError):
            if request.transport:
                request.transport.abort()  # a file that is cut short must not look whole
        return response


def _csv_rows(layout: CsvLayout, steps: Iterable[tuple[int, Estimate]]) -> list[Sequence[str]]:
    return [row for step, estimate in steps for row in layout.rows(step, estimate)]
