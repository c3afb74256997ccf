"""The HTTP routes, and who may use each. docs/reference/http.md describes them."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from dpfilter_sdk import InputError
from dpfilter_sdk.addresses import split_address
from dpfilter_sdk.transport.channel import is_loopback

from ..deployment.tokens import FOR_READING
from ..log import Damaged, LogError
from ..log.rejections import Rejected
from ..messages import event
from ..rpc.readers import Readers, TooManyReaders
from ..rpc.serving import cannot_listen
from .estimates import EstimateRoutes
from .gauges import Gauges
from .metrics import registry_of
from .page_files import PAGE, page_files, send
from .running import Daemon

MAX_READERS = 64  # requests for estimates in progress
MAX_NAMED = 100  # participants whose proofs fail; `admin list` has them all

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def _application(daemon: Daemon) -> web.Application:
    app, readers = web.Application(client_max_size=1024), Readers(MAX_READERS)
    guard, estimates = partial(_guarded, daemon, readers), EstimateRoutes(daemon, readers)
    app.on_response_prepare.append(_add_headers)
    add = app.router.add_get
    add("/", partial(_page, daemon))
    add("/healthz", partial(_health, daemon))
    add("/metrics", partial(_metrics, registry_of(daemon)))
    for name, file in page_files().items():
        add(f"/{name}", partial(send, file))
    add("/metrics/estimates", guard(partial(_gauges, daemon)))
    add("/rejections.json", guard(partial(_rejections, daemon)))
    add("/study.json", guard(estimates.study))
    add("/estimates.json", guard(estimates.history_json))
    add("/estimates.csv", guard(estimates.history_csv), allow_head=False)
    add("/groups.json", guard(estimates.groups_json))
    add("/groups.csv", guard(estimates.groups_csv), allow_head=False)
    add("/forecast.json", guard(estimates.forecast_json))
    add("/forecast.csv", guard(estimates.forecast_csv), allow_head=False)
    return app


@asynccontextmanager
async def serving_http(daemon: Daemon) -> AsyncIterator[None]:
    app = _application(daemon)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5, handler_cancellation=True)
    await runner.setup()
    try:
        host, port = split_address(daemon.http)
        try:
            await web.TCPSite(runner, host, port).start()
        except (OSError, UnicodeError):  # the second for a name with an empty or overlong part
            raise cannot_listen(daemon.http) from None
        if not is_loopback(host):
            event("HTTP is not encrypted; put a TLS proxy in front of it", warning=True, address=daemon.http)
        yield
    finally:
        await runner.cleanup()


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


async def _health(daemon: Daemon, _: web.Request) -> web.Response:
    problems = daemon.problems
    return web.Response(text="; ".join(problems or ["ok"]) + "\n", status=503 if problems else 200)


async def _metrics(registry: CollectorRegistry, _: web.Request) -> web.Response:
    return web.Response(body=generate_latest(registry), headers={"Content-Type": CONTENT_TYPE_LATEST})


def _secret(request: web.Request) -> str:
    return request.headers.get("Authorization", "").removeprefix("Bearer ")


def _is_operator(daemon: Daemon, request: web.Request) -> bool:
    return daemon.tokens.is_of("operator", _secret(request))


async def _rejections(daemon: Daemon, request: web.Request) -> web.Response:
    """Any reader of estimates gets the counts. Pseudonyms need the operator's token itself."""

    def row(each: Rejected) -> dict[str, object]:
        member = daemon.enrolment.member(each.id)  # this process may not have read its enrolment yet
        who = {"pseudonym": str(each.id), "group": member.group if member else ""}
        return {**who, "reports": each.reports, "last_step": each.last_step}

    tally = daemon.rejections
    counts = {"reports": tally.total, "participants": tally.participants(), "failing": daemon.failing}
    latest = list(map(row, tally.latest(MAX_NAMED))) if _is_operator(daemon, request) else None
    return web.json_response({**counts, "latest": latest})


async def _gauges(daemon: Daemon, request: web.Request) -> web.Response:
    rejected = daemon.rejections.latest(MAX_NAMED) if _is_operator(daemon, request) else []
    gauges = Gauges(daemon.study, daemon.feed.latest, daemon.lag, rejected)
    body = await asyncio.to_thread(generate_latest, gauges)  # there may be 50,000 of them
    return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})


async def _page(daemon: Daemon, request: web.Request) -> web.Response:
    """The page holds no data. It asks for the token and sends it as a header, never as a cookie,
    which the browser would also give to every other port of this host."""
    response = await send(PAGE, request)
    if not daemon.tokens.may_read(_secret(request)):
        response.set_status(401)
        response.headers.update(_CHALLENGE)
    return response


def _guarded(daemon: Daemon, readers: Readers, handler: Handler) -> Handler:
    """Make a route need a token, and turn its errors into answers."""

    async def guarded(request: web.Request) -> web.StreamResponse:
        if not daemon.tokens.may_read(_secret(request)):
            raise web.HTTPUnauthorized(text=f"this needs {FOR_READING}\n", headers=_CHALLENGE)
        try:
            with (
                readers.place()
            ):  # until the answer is sent, so those that nobody reads cannot fill the memory
                response = await handler(request)
                try:
                    await response.prepare(request)
                    await readers.sent(response.write_eof())
                except ConnectionError:
                    if request.transport:
                        request.transport.abort()
                return response
        except TooManyReaders:
            raise web.HTTPServiceUnavailable(
                text="too many readers\n", headers={"Retry-After": "1"}
            ) from None
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        except LogError as error:
            state = "damaged" if isinstance(error, Damaged) else "unavailable"
            raise web.HTTPServiceUnavailable(text=f"the log is {state}\n") from None

    return guarded
