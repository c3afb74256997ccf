"""The HTTP routes, and who may use each."""

import csv
import io
import json
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager
from importlib.resources import files

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from dpfilter.estimate import csv_header, csv_row, doubt, json_row, parse_step
from dpfilter.guarantee import explain, rounded_up
from dpfilter_sdk import InputError
from dpfilter_sdk.addresses import split_address
from dpfilter_sdk.delivery.channel import is_loopback

from ..log import LogError
from ..messages import event
from ..rpc.serving import matches
from .metrics import registry_of
from .view import View

MAX_JSON_STEPS, DEFAULT_JSON_STEPS = 10_000, 300
MAX_READERS = 64  # requests for estimates in progress

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
_STATIC = {"page.js": "text/javascript", "chart.js": "text/javascript", "page.css": "text/css"}
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


@asynccontextmanager
async def serving_http(view: View) -> AsyncIterator[None]:
    routes, app = _Routes(view), web.Application(client_max_size=1024)
    app.on_response_prepare.append(_add_headers)
    app.router.add_get("/", routes.page)
    app.router.add_get("/healthz", routes.health)
    app.router.add_get("/metrics", routes.metrics)
    app.router.add_get("/study.json", routes.guarded(routes.study))
    app.router.add_get("/estimates.json", routes.guarded(routes.estimates_json))
    app.router.add_get("/estimates.csv", routes.guarded(routes.estimates_csv), allow_head=False)
    for name in _STATIC:
        app.router.add_get(f"/{name}", _static, name=name)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5, handler_cancellation=True)
    await runner.setup()
    try:
        host, port = split_address(view.http)
        try:
            await web.TCPSite(runner, host, port).start()
        except (OSError, UnicodeError):  # the second for a name with an empty or overlong part
            raise InputError(
                f"cannot listen on {view.http}: it is in use, or is not this machine's"
            ) from None
        if not is_loopback(host):
            event("HTTP is not encrypted; put a TLS proxy in front of it", warning=True, address=view.http)
        yield
    finally:
        await runner.cleanup()


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


def _file(name: str) -> str:
    return files(__package__).joinpath("static", name).read_text(encoding="utf-8")


async def _static(request: web.Request) -> web.Response:
    name = request.path.removeprefix("/")
    return web.Response(text=_file(name), content_type=_STATIC[name])


def _whole(request: web.Request, name: str) -> int | None:
    text = request.query.get(name)
    if text is not None and not re.fullmatch(r"[0-9]{1,18}", text):
        raise web.HTTPBadRequest(text=f"`{name}` must be a whole number, from 0 on\n")
    return None if text is None else int(text)


def _step(request: web.Request, name: str, period: float) -> int | None:
    try:
        return parse_step(request.query[name], period) if name in request.query else None
    except InputError as error:
        raise web.HTTPBadRequest(text=f"`{name}`: {error}\n") from None


class _Routes:
    def __init__(self, view: View) -> None:
        self._view, self._registry, self._readers = view, registry_of(view), 0

    def _allowed(self, request: web.Request) -> bool:
        settings, token = self._view.folder.settings, request.headers.get("Authorization", "")
        return settings.public_estimates or matches(token.removeprefix("Bearer "), self._view.operator.digest)

    def guarded(self, handler: Handler) -> Handler:
        async def guard(request: web.Request) -> web.StreamResponse:
            if not self._allowed(request):
                raise web.HTTPUnauthorized(text="this needs the operator's token\n", headers=_CHALLENGE)
            if self._readers >= MAX_READERS:
                raise web.HTTPServiceUnavailable(text="too many readers\n", headers={"Retry-After": "1"})
            self._readers += 1
            try:
                return await handler(request)
            except LogError:
                raise web.HTTPServiceUnavailable(text="the log is unavailable\n") from None
            finally:
                self._readers -= 1

        return guard

    async def page(self, request: web.Request) -> web.Response:
        """The page holds no data. It asks for the token and sends it as a header, never as a cookie,
        which the browser would also give to every other port of this host."""
        status, headers = (200, {}) if self._allowed(request) else (401, _CHALLENGE)
        return web.Response(text=_file("page.html"), content_type="text/html", status=status, headers=headers)

    async def health(self, _: web.Request) -> web.Response:
        problems = self._view.problems
        return web.Response(text="; ".join(problems or ["ok"]) + "\n", status=503 if problems else 200)

    async def metrics(self, _: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(self._registry), headers={"Content-Type": CONTENT_TYPE_LATEST}
        )

    async def study(self, _: web.Request) -> web.Response:
        study = self._view.enrolment.study
        told = explain(study)
        keys = "name", "period", "names", "unit", "statistic", "epsilon", "delta", "trust"
        privacy = {"hidden": told.hidden, "visible": told.visible, "trust": told.trust}
        terms = f"ε = {rounded_up(told.epsilon)}, δ = {rounded_up(told.delta)}"
        return web.json_response(
            {key: getattr(study, key) for key in keys} | {"terms": terms, "privacy": privacy}
        )

    def _range(self, request: web.Request, default_steps: int | None) -> tuple[int, int]:
        """`from` and `to` are steps or times; `last` keeps only so many steps at the end."""
        first, last = (_step(request, name, self._view.enrolment.study.period) for name in ("from", "to"))
        steps = _whole(request, "last")
        latest = self._view.feed.latest[0] if self._view.feed.latest else -1
        last = latest if last is None else min(last, latest)
        steps = default_steps if first is None and steps is None else steps
        return max(first or 0, 0 if steps is None else last - steps + 1), last

    async def estimates_json(self, request: web.Request) -> web.Response:
        study, rows = self._view.enrolment.study, []
        async with aclosing(self._view.feed.read(*self._range(request, DEFAULT_JSON_STEPS))) as estimates:
            async for step, estimate in estimates:
                rows.append(json_row(step, study.period, estimate) | {"doubt": doubt(estimate)})
                if len(rows) == MAX_JSON_STEPS:
                    break
        body = {"names": study.names, "unit": study.unit, "lag": self._view.lag, "estimates": rows}
        body["problems"] = self._view.problems
        return web.Response(text=json.dumps(body, allow_nan=False), content_type="application/json")

    async def estimates_csv(self, request: web.Request) -> web.StreamResponse:
        study, wanted = self._view.enrolment.study, self._range(request, None)
        response = web.StreamResponse(headers={"Content-Type": "text/csv; charset=utf-8"})
        await response.prepare(request)
        writer = csv.writer(buffer := io.StringIO(), lineterminator="\n")
        writer.writerow(csv_header(study.names))
        try:
            async with aclosing(self._view.feed.read(*wanted)) as estimates:
                async for step, estimate in estimates:
                    writer.writerow(csv_row(step, study.period, estimate))
                    if buffer.tell() > 1 << 15:
                        await response.write(buffer.getvalue().encode())
                        buffer.seek(0)
                        buffer.truncate()
            await response.write_eof(buffer.getvalue().encode())
        except (LogError, ConnectionError):
            if request.transport:
                request.transport.abort()  # a file that is cut short must not look whole
        return response
