"""The aggregator's half of a masked sum: ask the helper, add its own noise, record the result."""

import asyncio
from collections import defaultdict
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import grpc
import numpy as np

from dpfilter_sdk import DpfilterError
from dpfilter_sdk._proto import helper_pb2 as pb
from dpfilter_sdk.delivery.channel import bearer, describe, method, open_channel
from dpfilter_sdk.study.fixed_point import NOISE_REACH, fixed_point

from ..log import Kind, Log, records
from ..log.enrolment import Enrolment
from ..log.records import NamedSum, Rows, Sums
from ..log.retry import persist
from ..messages import event
from ..rpc.serving import new_token
from .daemon import MAX_MESSAGE, MAX_REGISTER
from .lists import Lists
from .own_noise import own_noise
from .vault import handle_of


class HelperError(DpfilterError):
    """The helper did not answer; the step waits for it."""


class _Listed(NamedTuple):
    rows: Rows  # list after list
    lists: Lists
    groups: list[str]  # each list's, or "" for none


class Unmasker:
    def __init__(self, log: Log, enrolment: Enrolment, token: str) -> None:
        self.trouble: str | None = None  # why steps are waiting
        self.discarded = 0  # sums that could not be used
        self.discarding = False  # whether the last step had one
        self._log, self._enrolment, self._metadata = log, enrolment, bearer(token)
        self._channel: Any = None
        self._handles: dict[int, bytes] = {}
        self.rewind(0)

    async def start(self) -> None:
        """Give the log its secret before any step closes, so that every later copy shares it."""
        if not self._enrolment.noise_secret:
            await self._enrolment.record("noise", secret=new_token())

    def rewind(self, position: int) -> None:
        """Look for recorded sums from this position of the log on."""
        self._position = position
        self._recorded: dict[int, Sums] = {}

    async def sums(self, step: int, reports: Rows) -> Sums:
        """The step's noisy sums. The first that reach the log stand, whoever computes them again."""
        if not len(reports):
            return {}
        await persist(partial(self._read_up_to, step))
        while step not in self._recorded:
            await persist(self._enrolment.sync)
            sums = await persist(partial(self._ask, step, reports), HelperError)
            await persist(partial(self._log.append_large, Kind.SUMS, records.encode_sums(step, sums)))
            await persist(partial(self._read_up_to, step))
        return self._recorded.pop(step)

    async def _read_up_to(self, step: int) -> None:
        if step not in self._recorded:
            async for entry in self._log.scan_large(Kind.SUMS, self._position):
                found, sums = records.decode_sums(entry.data)
                self._position = entry.position
                if found >= step:
                    self._recorded.setdefault(found, sums)

    async def _ask(self, step: int, reports: Rows) -> Sums:
        """No sum is formed until every answer is in. A helper that failed halfway could otherwise try one
        list after another, and learn from the sums that we discard."""
        study, answers = self._enrolment.study, []
        if step <= self._enrolment.given_up:
            event("gave up a step that may have been published before", warning=True, step=step)
            return records.given_up(study)
        for index, model in enumerate(records.model_order(study)):
            if len(rows := reports[reports["model"] == index]):
                listed = self._list(rows)
                answers.append((model, listed, await self._answer(step, model, listed)))
        self.trouble, before = None, self.discarded
        sums = {
            model: await asyncio.to_thread(self._sum, step, model, listed, answer)
            for model, listed, answer in answers
        }
        self.discarding = self.discarded > before
        return {model: found for model, found in sums.items() if found}

    def _list(self, rows: Rows) -> _Listed:
        """A list for each group, in the order of their names, which no retuning changes.

        Devices that enrolled with one sealed key get one place, or they could make the lists overlap.
        """
        members, handles, ids = self._enrolment.members, self._handles, rows["id"].tolist()
        handles.update({who: handle_of(members[who].sealed_key) for who in ids if who not in handles})
        first: dict[bytes, int] = {}
        groups: defaultdict[str, list[int]] = defaultdict(list)
        for place, who in enumerate(ids):
            if first.setdefault(handles[who], place) == place:
                groups[members[who].group].append(place)
        names = sorted(groups)
        order = [place for name in names for place in groups[name]]
        return _Listed(rows[order], Lists(np.array([len(groups[name]) for name in names])), names)

    def _sum(
        self, step: int, model: str, listed: _Listed, answer: pb.UnmaskResponse | None
    ) -> NamedSum | None:
        study, (rows, lists, groups) = self._enrolment.study, listed
        if answer is None:
            self._discard("the helper has answered this step for another list", step)
            return None
        bounds = study.models[model].bounds
        assert bounds is not None
        if len(answer.masks) != len(lists) * len(bounds) or max(answer.excluded, default=0) >= len(rows):
            self._discard("the helper's answer is malformed", step)
            return None
        kept = np.ones(len(rows), bool)
        kept[answer.excluded[:]] = False
        rows, lists = rows[kept], lists.only(kept)
        words = lists.totals(rows["values"][:, : len(bounds)].astype(np.uint64))
        # Our noise goes in before the word is read as signed, or the helper could place the wrap.
        digests = lists.split([self._enrolment.members[who].digest.encode() for who in rows["id"].tolist()])
        words += own_noise(study, model, step, self._enrolment.noise_secret, digests).view(np.uint64)
        noisy = (words - np.array(answer.masks[:], np.uint64).reshape(words.shape)).view(np.int64)
        point, used = fixed_point(study, model), lists.sizes > 0
        total, sizes = np.ldexp(noisy[used].astype(float), point.exponent), lists.sizes[used]
        low, high, reach = (
            np.outer(sizes, bounds[:, 0]),
            np.outer(sizes, bounds[:, 1]),
            NOISE_REACH * point.sigma,
        )
        impossible = ((total < low - reach) | (total > high + reach)).any(axis=1)
        if impossible.any():
            self._discard("a sum is outside the bounds, so a device or the helper is faulty", step)
            total[impossible] = np.nan
        if impossible.all():
            return None
        if not any(groups):
            return NamedSum(rows["id"].copy(), total[0])
        return NamedSum(rows["id"].copy(), total, sizes, list(compress(groups, used)))

    def _discard(self, reason: str, step: int) -> None:
        self.discarded += 1
        event(reason, warning=True, step=step)

    async def _answer(self, step: int, model: str, listed: _Listed) -> pb.UnmaskResponse | None:
        members, handles, ids = self._enrolment.members, self._handles, listed.rows["id"].tolist()
        about: dict[str, Any] = {"model": model, "fingerprint": self._enrolment.study.fingerprint(model)}
        request = pb.UnmaskRequest(step=step, handles=b"".join([handles[who] for who in ids]), **about)
        name, work = "Unmask", len(ids) + 10 * len(listed.lists)
        if len(listed.lists) > 1:
            name, request.sizes[:] = "UnmaskLists", listed.lists.sizes.tolist()
        try:
            answer: pb.UnmaskResponse = await self._call(name, request, work)
            if unknown := [members[ids[place]].sealed_key for place in answer.unknown if place < len(ids)]:
                for at in range(0, len(unknown), MAX_REGISTER):
                    some = unknown[at : at + MAX_REGISTER]
                    await self._call(
                        "Register", pb.RegisterRequest(sealed_keys=some, **about), 20 * len(some)
                    )
                answer = await self._call(name, request, work)
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.ALREADY_EXISTS:
                return None
            outdated = error.code() == grpc.StatusCode.UNIMPLEMENTED
            self.trouble = "the helper is too old for this study; upgrade it" if outdated else describe(error)
            await self.close()  # a new connection, in case this one has stalled
            raise HelperError(self.trouble) from None
        return answer

    async def _call(self, name: str, request: object, work: int) -> Any:
        helper = self._enrolment.study.helper
        assert helper
        options = [("grpc.max_receive_message_length", MAX_MESSAGE)]
        self._channel = self._channel or open_channel(
            helper.address, helper.ca, options=options, api=grpc.aio
        )
        return await method(self._channel, f"Helper.{name}")(
            request, timeout=5 + work / 10_000, metadata=self._metadata
        )

    async def close(self) -> None:
        if channel := self._channel:
            self._channel = None
            await channel.close()
