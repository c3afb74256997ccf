"""A participant's own rho, and the state's memory of it."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from dpfilter_sdk import AlreadyReportedError, InputError, StateError, Study
from rigs.site import Site, level, with_helper
from support import ROOT, example

RELEASE_1 = ROOT / "tests" / "compatibility" / "format-1"


@pytest.mark.parametrize(
    ("least", "rho"), [("1e-8", np.float16(0)), ("0.7", np.float32(0.7)), ("1", 10**400)]
)
def test_rho_is_compared_as_a_double(join, least, rho):
    with pytest.raises(InputError, match="rho"):
        join(level(("rho = 0.25", f"rho = {least}")), rho=rho)


def test_in_a_masked_study_too(join):
    study = with_helper(level(("0.25", "0.7")), {"address": "localhost:1", "public_key": "11" * 32})
    with pytest.raises(InputError, match="rho"):
        join(study, rho=np.float32(0.7))


def test_a_narrow_float_that_is_large_enough_is_accepted_by_the_aggregator(tmp_path):
    with Site(tmp_path) as site, site.participant("state", rho=np.float16(0.7)) as me:
        me.report([1.0], at=1000)
        assert me.flush(30) and me.sigma == level().sigma(rho=0.7001953125)


@pytest.mark.parametrize("study", [level(), example("events")], ids=["local", "events"])
def test_rho_is_remembered_until_another_is_given(join, study):
    def sigma(**options):
        with join(study, **options) as me:
            return me.sigma

    plain, large = sigma(), sigma(rho=8)
    with pytest.raises(InputError):
        sigma(rho=0.001)
    assert sigma() == large > plain
    assert sigma(rho=2) == sigma() == pytest.approx(large / 4)


def sql(folder, statement):
    with closing(sqlite3.connect(folder / "state.db")) as db, db:
        return db.execute(statement).fetchone()


@pytest.mark.parametrize("kind", ["shared", "events", "masked"])
@pytest.mark.parametrize("factor", [1, 3])
def test_format_1_is_migrated_and_a_pending_report_tells_its_rho(join, tmp_path, down, kind, factor):
    study = Study.load(RELEASE_1 / kind / "aggregator" / "study.toml")
    state = shutil.copytree(RELEASE_1 / kind / "state", tmp_path / "state")
    with pytest.raises(StateError, match="another study"):
        join(level(("epsilon = 1.0", "epsilon = 2.0")))
    assert sql(state, "PRAGMA user_version") == (1,)
    sql(state, f"UPDATE outbox SET sigma = sigma * {factor}")
    sigma, step = sql(state, "SELECT sigma, step FROM outbox")
    with down, join(study) as me:
        assert me.flush(30) and down.steps == [step]
        assert me.status.released == me.status.stored == 4
    assert sql(state, "PRAGMA user_version") == (2,)
    me = join(study)  # with the evidence gone from the outbox
    assert me.sigma == pytest.approx(sigma, rel=1e-12)
    with pytest.raises(AlreadyReportedError):
        me.report([1.0], at=step * study.period)
