"""The gRPC service for groups' estimates and forecasts. proto/dpfilter/v1/estimates.proto documents it."""

from collections.abc import Iterator, Sequence
from contextlib import aclosing, contextmanager
from typing import Any

from dpfilter.results.estimate import Estimate, checked_groups, fleet_table, group_table, only_groups
from dpfilter_sdk import InputError
from dpfilter_sdk._proto import estimates_pb2 as pb

from ..deployment.tokens import Tokens
from ..log.published import Feed
from ..registry.registry import CurrentStudy
from ..rpc.readers import Readers
from ..rpc.serving import Code, Refusal
from .forecasts import Forecasts

MAX_READERS = 256
PAGE = 500  # groups; one takes at most about 1,500 bytes


class EstimatesService:
    def __init__(self, current: CurrentStudy, feed: Feed, forecasts: Forecasts, tokens: Tokens) -> None:
        self._current, self._feed, self._forecasts, self._tokens = current, feed, forecasts, tokens
        self._readers = Readers(MAX_READERS)

    async def GetGroups(self, request: pb.GetGroupsRequest, context: Any) -> None:
        with self._reading(context):
            chosen = self._chosen(request.groups)
            if request.HasField("step"):
                found = [item async for item in self._feed.read(request.step, request.step, groups=True)]
            else:
                found = [self._feed.latest] if self._feed.latest else []
            if not found:
                raise Refusal(Code.NOT_FOUND, "no such estimate has been published")
            if not group_table(found[0][1]):
                raise Refusal(Code.NOT_FOUND, "this step's groups have expired, or the study had none then")
            await self._send(context, *found[0], chosen)

    async def WatchGroups(self, request: pb.WatchGroupsRequest, context: Any) -> None:
        with self._reading(context):
            chosen, latest = self._chosen(request.groups), self._feed.latest[0] if self._feed.latest else 0
            first = request.from_step if request.HasField("from_step") else latest
            async with aclosing(self._feed.read(first, follow=True, groups=True)) as estimates:
                async for step, estimate in estimates:
                    await self._send(context, step, estimate, chosen)

    async def Forecast(self, request: pb.ForecastRequest, context: Any) -> None:
        with self._reading(context):
            with _refusing(Code.FAILED_PRECONDITION):
                await self._forecasts.check_study()
            chosen: list[str] | None = []
            if request.all_groups or request.groups:
                chosen = self._chosen([] if request.all_groups else request.groups)
            with _refusing(Code.INVALID_ARGUMENT):
                found = await self._forecasts.ahead(request.steps)
            if not found:
                raise Refusal(Code.NOT_FOUND, "no estimate has been published yet")
            for step, estimate in found:
                await self._send(context, step, estimate, chosen)

    @contextmanager
    def _reading(self, context: Any) -> Iterator[None]:
        self._tokens.require_reader(context)
        with self._readers.call():
            yield

    def _chosen(self, names: Sequence[str]) -> list[str] | None:
        groups = self._current.study.groups
        with _refusing(Code.INVALID_ARGUMENT if groups else Code.FAILED_PRECONDITION):
            return checked_groups(groups, names)

    async def _send(self, context: Any, step: int, estimate: Estimate, chosen: list[str] | None) -> None:
        self._tokens.require_reader(context)  # the token may have been replaced since the call began
        for page in _pages(step, only_groups(estimate, chosen)):
            await self._readers.sent(context.write(page))


@contextmanager
def _refusing(code: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise Refusal(code, str(error)) from None


def _pages(step: int, estimate: Estimate) -> Iterator[pb.StepPage]:
    fleet, table = pb.Figures(**fleet_table(estimate).rows()[0]), group_table(estimate)
    rows = list(zip(table.places, table.rows(), strict=True)) if table else []
    for start in range(0, len(rows) or 1, PAGE):
        yield pb.StepPage(
            step=step,
            fleet=fleet,
            groups=[pb.Figures(group=name, **row) for name, row in rows[start : start + PAGE]],
            more=start + PAGE < len(rows),
            misfit=estimate.misfit,
            trusted=estimate.trusted,
            complete=estimate.complete,
        )
