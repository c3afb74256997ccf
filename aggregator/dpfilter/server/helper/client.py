"""The aggregator's half of a masked sum: ask the helper, add its own noise, record the result."""

import asyncio
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from dpfilter.results.doubts import Doubt
from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Flags, Ints
from dpfilter_sdk.mechanisms.proved import ProofTerms
from dpfilter_sdk.study.fixed_point import NOISE_REACH, fixed_point

from ..log import Kind, Log, control, records
from ..log.records import NamedSum, Rows, Sums
from ..log.rejections import Rejections
from ..log.retry import persist
from ..messages import event
from ..registry.enrolment import Member
from ..registry.registry import Registry
from ..rpc.serving import new_token
from .limits import withheld_lists
from .link import HelperError, Link
from .lists import Lists, Words
from .own_noise import own_noise
from .proved import LeaderShares
from .store import AlreadyAnswered, Answer, handle_of


@dataclass(frozen=True, repr=False)
class _MaskedWords:
    """What the aggregator has of reports without proofs."""

    words: Words

    def open(self, lists: Lists, kept: Flags, noise: Ints, masks: Words) -> Ints:
        # Our noise goes in before the word is read as signed, or the helper could place the wrap.
        return (lists.only(kept).totals(self.words[kept]) + noise.view(np.uint64) - masks).view(np.int64)


@dataclass(frozen=True, repr=False)
class _Question:
    """One model's reports at one step, list after list."""

    reported: Ints
    members: list[Member]
    lists: Lists
    groups: list[str]  # each list's, or "" for none
    shares: _MaskedWords | LeaderShares


@dataclass(frozen=True, repr=False)
class _Opened:
    """What the helper's answer to a question gives."""

    ids: Ints  # who was accepted, list after list
    lists: Lists  # of those
    withheld: Flags  # for each list
    words: Ints  # each list's sums with both noises, in units of the grid


def _group_lacks(questions: dict[str, _Question], opened: dict[str, _Opened]) -> dict[str, Doubt]:
    """The groups in which most reports were rejected, or a sum was withheld."""
    lacks, majority = dict[str, Doubt](), Counter[str]()  # the rejected less the accepted
    for model, each in opened.items():
        asked, kept = questions[model].lists.sizes, each.lists.sizes
        majority.update(dict(zip(questions[model].groups, (asked - 2 * kept).tolist(), strict=True)))
        lacks |= dict.fromkeys(compress(questions[model].groups, each.withheld & (kept > 0)), Doubt.WITHHELD)
    lacks |= dict.fromkeys(+majority, Doubt.REJECTED)
    return {name: lack for name, lack in lacks.items() if name}


class Unmasker:
    def __init__(self, log: Log, registry: Registry, rejections: Rejections, token: str) -> None:
        self.trouble: str | None = None  # why steps are waiting
        self.discarded = 0  # sums that could not be used
        self.discarding = False  # whether the last step had one
        self._log, self._registry, self._rejections = log, registry, rejections
        self._link = Link(lambda: registry.current.study, token)
        self._handles: dict[bytes, bytes] = {}  # of sealed keys
        self.rewind(0)

    async def start(self) -> None:
        """Give the log its secret before any step closes, so that every later copy shares it."""
        if not self._registry.secrets.noise:
            await self._registry.record(control.NoiseSecret(new_token()))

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
            await persist(self._registry.sync)
            sums = await persist(partial(self._ask, step, reports, {}), HelperError, "the helper")
            await persist(partial(self._log.append_large, Kind.SUMS, records.encode_sums(step, sums)))
            await persist(partial(self._read_up_to, step))
        sums = self._recorded.pop(step)
        if rejected := [who for each in sums.values() for who in each.rejected]:
            await persist(partial(self._rejections.add, step, rejected))
        return sums

    async def _read_up_to(self, step: int) -> None:
        if step not in self._recorded:
            async for entry in self._log.scan_large(Kind.SUMS, self._position):
                found, sums = records.decode_sums(entry.data)
                self._position = entry.position
                if found >= step:
                    self._recorded.setdefault(found, sums)

    async def _ask(self, step: int, reports: Rows, questions: dict[str, _Question]) -> Sums:
        """No sum is formed until every answer is in. A helper that failed halfway could otherwise try one
        list after another, and learn from the sums that we discard. `questions` lasts from try to try."""
        study = self._registry.current.study
        if step <= self._registry.current.given_up:
            event("gave up a step that may have been published before", warning=True, step=step)
            return records.given_up(study)
        try:
            for index in np.unique(reports["model"]).tolist():
                if (model := records.model_order(study)[index]) not in questions:
                    key = await self._link.verification_key(model) if records.has_proofs(study) else b""
                    places = np.flatnonzero(reports["model"] == index)
                    questions[model] = await asyncio.to_thread(self._question, model, reports, places, key)
            answers = {model: await self._answer(step, model, each) for model, each in questions.items()}
        except HelperError as error:
            self.trouble = str(error)
            raise
        self.trouble, before = None, self.discarded
        sums = await asyncio.to_thread(self._sums, step, questions, answers)
        self.discarding = self.discarded > before
        return sums

    def _question(self, model: str, reports: Rows, places: Ints, verification_key: bytes) -> _Question:
        """A list for each group, in the order of their names, which no retuning changes.

        Devices that enrolled with one sealed key get one place, or they could make the lists overlap. It
        goes to the device whose packets showed the key first, if any did: others may have read it there.
        """
        study, enrolment, handles = self._registry.current.study, self._registry.enrolment, self._handles
        ids = reports["id"][places].tolist()
        members = dict(zip(places.tolist(), enrolment.senders(reports[places]), strict=True))
        first = {
            each.sealed_key: place
            for place, each in members.items()
            if enrolment.devices.first_holders.get(each.sealed_key) == each.id
        }
        groups: defaultdict[str, list[int]] = defaultdict(list)
        for place, each in members.items():
            if first.setdefault(each.sealed_key, place) == place:
                groups[each.group].append(place)
        handles.update({key: handle_of(key) for key in first if key not in handles})
        names = sorted(groups)
        order = np.array([place for name in names for place in groups[name]])
        return _Question(
            np.array(ids),
            [members[place] for place in order.tolist()],
            Lists(np.array([len(groups[name]) for name in names])),
            names,
            LeaderShares(ProofTerms(study, model), verification_key, reports["proof"][order])
            if verification_key
            else _MaskedWords(reports["values"][order, : len(study.readings(model))].astype(np.uint64)),
        )

    async def _answer(self, step: int, model: str, question: _Question) -> Answer | None:
        link, members, shares = self._link, question.members, question.shares
        about = model, step, b"".join([self._handles[each.sealed_key] for each in members]), question.lists
        if isinstance(shares, LeaderShares):
            ask = partial(link.verify, *about, shares.queries)
        else:
            ask = partial(link.unmask, *about)
        try:
            return await link.registering(model, [each.sealed_key for each in members], ask)
        except AlreadyAnswered:
            return None

    def _sums(self, step: int, questions: dict[str, _Question], answers: dict[str, Answer | None]) -> Sums:
        opened = {
            model: found
            for model, answer in answers.items()
            if (found := self._open(step, model, questions[model], answer))
        }
        rejected = sum(len(questions[model].reported) - len(each.ids) for model, each in opened.items())
        lack = None
        if 2 * rejected > sum(len(each.reported) for each in questions.values()):
            lack = Doubt.REJECTED
        elif any(each.lists.sizes[each.withheld].any() for each in opened.values()):
            lack = Doubt.WITHHELD
        sums = {model: self._sum(step, model, questions[model], each) for model, each in opened.items()}
        own = _group_lacks(questions, opened)
        return {
            model: each._replace(lack=lack, group_lacks=own if own or lack else None)
            for model, each in sums.items()
            if each and (len(each.ids) or each.rejected or lack)  # else it would read as given up
        }

    def _open(self, step: int, model: str, question: _Question, answer: Answer | None) -> _Opened | None:
        if answer is None:
            self._discard("the helper has answered this step for another list", step)
            return None
        study, kept = self._registry.current.study, np.ones(len(question.members), bool)
        shape = len(question.lists), len(study.readings(model))
        try:
            if len(answer.words) != shape[0] * shape[1] or max(answer.excluded, default=0) >= len(kept):
                raise InputError("it does not fit the lists")
            kept[list(answer.excluded)] = False
            members, lists = list(compress(question.members, kept)), question.lists.only(kept)
            digests = lists.split([each.digest.encode() for each in members])
            noise = own_noise(study, model, step, self._registry.secrets.noise, digests)
            theirs = np.array(answer.words, np.uint64).reshape(shape)
            words = question.shares.open(question.lists, kept, noise, theirs)
        except InputError as error:
            self._discard("the helper's answer is malformed", step, error=str(error))
            return None
        return _Opened(
            np.array([each.id for each in members], np.int64), lists, withheld_lists(theirs), words
        )

    def _sum(self, step: int, model: str, question: _Question, opened: _Opened) -> NamedSum | None:
        """Those in a withheld list are left out, as if silent. None if no sum can be true."""
        study, used = self._registry.current.study, (opened.lists.sizes > 0) & ~opened.withheld
        ids = opened.ids[used[opened.lists.of_place]]
        point, bounds = fixed_point(study, model), study.models[model].bounds
        assert bounds is not None
        rejected = np.setdiff1d(question.reported, opened.ids).tolist() if records.has_proofs(study) else []
        if not len(ids):
            return NamedSum(ids, np.zeros(len(bounds)), rejected=rejected)
        total, sizes = np.ldexp(opened.words[used].astype(float), point.exponent), opened.lists.sizes[used]
        # A word lies up to a grid step beyond its bound, which adds up in a large fleet.
        grid, reach = np.ldexp(1.0, point.exponent), NOISE_REACH * point.sigma
        low, high = np.outer(sizes, bounds[:, 0] - grid) - reach, np.outer(sizes, bounds[:, 1] + grid) + reach
        if (impossible := ((total < low) | (total > high)).any(axis=1)).any():
            self._discard("a sum is outside the bounds, so a device or the helper is faulty", step)
            total[impossible] = np.nan
        if impossible.all():
            return None
        if not any(question.groups):
            return NamedSum(ids, total[0], rejected=rejected)
        return NamedSum(ids, total, sizes, list(compress(question.groups, used)), rejected)

    def _discard(self, reason: str, step: int, error: str | None = None) -> None:
        self.discarded += 1
        event(reason, warning=True, step=step, error=error)

    async def close(self) -> None:
        await self._link.close()
