"""Whatever a device sends, the aggregator refuses it whole, or stores exactly what it acknowledges."""

import asyncio
import math
import os

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dpfilter.server.deployment.settings import Limits
from dpfilter.server.ingest.batches import Ingest, ReportTerms
from dpfilter.server.log import Kind, records
from dpfilter.server.log.backends.sqlite import SqliteLog
from dpfilter.server.registry.enrolment import Member
from dpfilter.server.registry.registry import CurrentStudy
from dpfilter.server.rpc.serving import Code, Refusal, parse
from dpfilter_sdk._proto import aggregator_pb2 as pb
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


async def check(study, log, model, raw):
    """Whether the batch was accepted."""
    current, terms = CurrentStudy(study, frozenset(), CLOSED), ReportTerms.of(study, model)
    ingest = Ingest(log, current, Limits(clock_skew=0), lambda: NOW * study.period)
    ingest._boot = -math.inf  # so that only the clock above counts
    before = await log.last(Kind.REPORTS)
    try:
        batch = parse(pb.Batch, raw)
        ack = pb.Ack.FromString(await ingest.store(Member(7, "", model, b""), batch))
    except Refusal as refusal:
        assert refusal.code == Code.INVALID_ARGUMENT and await log.last(Kind.REPORTS) == before
        return False
    await ingest.drain()
    assert list(ack.outcomes) == [
        pb.OUTCOME_FUTURE if step > NOW else pb.OUTCOME_STORED if step > CLOSED else pb.OUTCOME_LATE
        for step in batch.steps
    ]
    entry = await log.last(Kind.REPORTS)
    rows = np.frombuffer(b"" if entry == before else entry.data, records.report_dtype(study))
    kept = np.array(batch.steps) <= NOW
    assert rows["step"].tolist() == np.array(batch.steps)[kept].tolist()
    assert rows["filled"].tolist() == np.array(batch.filled or [False] * len(kept))[kept].tolist()
    assert (
        rows["values"][:, : terms.width].tolist() == np.reshape(batch.values, (len(kept), -1))[kept].tolist()
    )
    assert (rows["values"][:, terms.width :] == MISSING).all() and (rows["exponent"] == batch.exponent).all()
    assert batch.sigma >= 0.999 * terms.sigma and not np.isinf(records.noisy_values(rows)).any()
    return True


@pytest.mark.timeout(240 * FACTOR)
@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_any_batch_is_refused_whole_or_stored_as_acknowledged(study, tmp_path):
    accepted = []

    @settings(max_examples=40 * FACTOR, suppress_health_check=list(HealthCheck))
    @given(st.data())
    def fuzz(data):
        model = data.draw(st.sampled_from(study.model_names))
        accepted.append(
            runner.run(check(study, log, model, data.draw(messages(ReportTerms.of(study, model)))))
        )

    with asyncio.Runner() as runner:
        log = SqliteLog(tmp_path / "log.db")
        try:
            fuzz()
        finally:
            runner.run(log.aclose())
    assert any(accepted) and not all(accepted)
