"""Whatever devices send at once, each message is refused whole, or stored exactly as it is acknowledged."""

import asyncio
import math
import os
from types import SimpleNamespace

import numpy as np
import pytest
from google.protobuf.message import DecodeError
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dpfilter.kinds import kind_of
from dpfilter.server.deployment.settings import Limits
from dpfilter.server.ingest.admission import Admission
from dpfilter.server.ingest.batches import Ingest
from dpfilter.server.ingest.streams import StreamDoor
from dpfilter.server.log import Kind, records
from dpfilter.server.log.backends.sqlite import SqliteLog
from dpfilter.server.registry.enrolment import Member
from dpfilter.server.registry.registry import Registry
from dpfilter.server.rpc.serving import Code, Refusal
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.mechanisms import mechanism_for
from dpfilter_sdk.mechanisms.proved import proof_size
from dpfilter_sdk.mechanisms.report import MISSING
from dpfilter_sdk.study.calibration import grid_exponent
from rigs.site import LEVEL, level, with_helper
from support import example

FACTOR = int(os.environ.get("DPFILTER_FUZZ", "1"))
NOW, CLOSED = 1000, 500  # steps
WIDER = (
    LEVEL[LEVEL.index("[models") :]
    .replace("tank", "vat")
    .replace('["depth"]', '["depth", "mass"]')
    .replace("[[-100, 100]]", "[[0, 1], [0, 1]]")
    .replace("C = [[1]]", "C = [[1], [2]]")
    .replace("D = [[0, 0.1]]", "")
)
STUDIES = {
    "two widths": level(("[models.tank]", WIDER + "[models.tank]")),
    "events": example("events"),
    "masked": with_helper(level(), {"address": "localhost:1", "public_key": "11" * 32}),
}

int64 = st.integers(-(2**63), 2**63 - 1) | st.sampled_from([MISSING, 2**63 - 1, -1, 0, 2**53, 2**53 + 1])
WILD = {
    "steps": st.lists(int64, max_size=4),
    "values": st.lists(int64, max_size=8),
    "sigma": st.floats(),
    "exponent": st.integers(-(2**31), 2**31 - 1),
    "origin": int64,
    "filled": st.lists(st.booleans(), max_size=4),
}


def terms_of(study, model):
    mechanism = mechanism_for(study, model)
    return SimpleNamespace(
        index=sorted(study.model_names).index(model),
        width=len(study.readings(model)),
        sigma=mechanism.sigma,
        exponent=mechanism.exponent,
        events=kind_of(study).counts_events,
        proof_size=proof_size(study, model),
    )


def is_allowed(terms, step, words, sigma, exponent, origin):
    """The rules of aggregator.proto for one report, without arrays."""
    return (
        0 <= step <= 2**53
        and len(words) == (0 if terms.proof_size else terms.width)
        and terms.sigma * (1 - 1e-9) <= sigma <= terms.sigma * 2e9
        and exponent == (grid_exponent(sigma) if sigma else terms.exponent)
        and (0 <= origin <= step and MISSING not in words if terms.events else not origin)
    )


@st.composite
def messages(draw, terms):
    """A sound batch, with up to two fields replaced, and now and then with damaged bytes."""
    count = draw(st.integers(1, 4))
    sigma = terms.sigma * draw(st.sampled_from([1, 1, 1, 1 - 1e-9, 3, 2e9, 0.5]))
    fields = {
        "steps": draw(st.lists(st.integers(0, 2 * NOW) | st.just(2**53), min_size=count, max_size=count)),
        "values": draw(st.lists(int64, min_size=count * terms.width, max_size=count * terms.width)),
        "sigma": sigma,
        "exponent": grid_exponent(sigma) if sigma else terms.exponent,
        "filled": draw(st.lists(st.booleans(), min_size=count, max_size=count)) if terms.events else [],
    }
    for name in draw(st.lists(st.sampled_from(list(WILD)), max_size=2)):
        fields[name] = draw(WILD[name])
    raw = pb.Batch(**fields).SerializeToString()
    if draw(st.integers(0, 5)) == 5:
        at = draw(st.integers(0, len(raw)))
        raw = raw[:at] + draw(st.binary(max_size=3)) + raw[at + draw(st.integers(0, 3)) :]
    return raw


def reports_in(terms, raw):
    """The reports of a sound message, or None."""
    try:
        batch = pb.Batch.FromString(raw)
    except DecodeError:
        return None
    count, head = len(batch.steps), (batch.sigma, batch.exponent, batch.origin)
    if not count or len(batch.values) != count * terms.width or batch.proofs:
        return None
    if batch.filled and not (terms.events and len(batch.filled) == count):
        return None
    words, filled = np.reshape(batch.values, (count, -1)).tolist(), batch.filled or [False] * count
    reports = [(step, own, *head, flag) for step, own, flag in zip(batch.steps, words, filled, strict=True)]
    return reports if all(is_allowed(terms, *report[:-1]) for report in reports) else None


async def check(study, log, sent):
    """Which of these messages, each with its sender's model, were accepted."""
    registry, before = Registry(log, study), await log.end(Kind.REPORTS)
    registry.current.closed = CLOSED
    admission = Admission(Limits(clock_skew=0), registry, Ingest(log), lambda: NOW * study.period)
    admission._boot = -math.inf  # so that only the clock above counts
    door, dtype, expected = StreamDoor(admission, 1), records.report_dtype(study), []
    calls = [door.acknowledge(Member(who, "", model, b""), raw) for who, (model, raw) in enumerate(sent)]
    answers = await asyncio.gather(*calls, return_exceptions=True)
    await door.gatherer.drain()
    for who, ((model, raw), answer) in enumerate(zip(sent, answers, strict=True)):
        if not (reports := reports_in(terms := terms_of(study, model), raw)):
            assert isinstance(answer, Refusal) and answer.code == Code.INVALID_ARGUMENT
            continue
        assert list(pb.Ack.FromString(answer).outcomes) == [
            pb.OUTCOME_FUTURE if step > NOW else pb.OUTCOME_STORED if step > CLOSED else pb.OUTCOME_LATE
            for step, *_ in reports
        ]
        padding = [MISSING] * (dtype["values"].shape[0] - terms.width)
        expected += [
            (who, origin, sigma, exponent, terms.index, filled, step, words + padding)
            for step, words, sigma, exponent, origin, filled in reports
            if step <= NOW
        ]
    rows = np.array(expected, dtype)
    assert [entry.data for entry in await log.read(Kind.REPORTS, before)] == [rows.tobytes()] * bool(expected)
    assert not np.isinf(records.noisy_values(rows)).any()
    return [isinstance(answer, bytes) for answer in answers]


@pytest.mark.timeout(240 * FACTOR)
@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_any_batch_is_refused_whole_or_stored_as_acknowledged(study, tmp_path):
    accepted = []

    @settings(max_examples=40 * FACTOR, suppress_health_check=list(HealthCheck))
    @given(st.data())
    def fuzz(data):
        models = data.draw(st.lists(st.sampled_from(study.model_names), min_size=1, max_size=4))
        sent = [(model, data.draw(messages(terms_of(study, model)))) for model in models]
        accepted.extend(runner.run(check(study, log, sent)))

    with asyncio.Runner() as runner:
        log = SqliteLog(tmp_path / "log.db")
        try:
            fuzz()
        finally:
            runner.run(log.aclose())
    assert any(accepted) and not all(accepted)
