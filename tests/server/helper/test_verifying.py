"""Proofs: a real helper, against an aggregator that may send what it likes."""

import hashlib
import hmac
import os
import shutil
import sqlite3
import struct

import numpy as np
import pytest

from dpfilter.proofs import field
from dpfilter.proofs.verification import unshard, verify_init
from dpfilter.server.embedded import embedded
from dpfilter.server.helper import store
from dpfilter.server.helper.daemon import HelperFolder, running
from dpfilter.server.helper.lists import Lists
from dpfilter.server.helper.proved import LeaderShares
from dpfilter.server.helper.store import handle_of
from dpfilter_sdk import InputError
from dpfilter_sdk._proto import helper_pb2 as pb
from dpfilter_sdk.mechanisms.proved import ProofTerms
from dpfilter_sdk.proofs.prio3 import Prio3Sum
from dpfilter_sdk.study.fixed_point import fixed_point
from dpfilter_sdk.transport.channel import bearer, method
from rigs.masked import SIGMA, Helper, proof_of
from rigs.site import level, refused

STEP = 5


@pytest.fixture
def helper(tmp_path):
    with Helper(tmp_path, level(), proofs=True) as running_helper:
        yield running_helper


def call(helper, name, request, token=None):
    return method(helper.channel, f"Helper.{name}")(request, 60, bearer(token or helper.token))


def about(helper):
    return {"model": "tank", "fingerprint": helper.study.fingerprint()}


class Aggregator:
    """Holds a report of each reading. `sent` has a row for each, which a test may change before it asks."""

    def __init__(self, helper, readings, change=lambda proof: proof):
        self.helper, keys = helper, [os.urandom(32) for _ in readings]
        sealed = [helper.seal(key) for key in keys]
        call(helper, "Register", pb.RegisterRequest(sealed_keys=sealed, **about(helper)))
        proofs = [
            change(proof_of(helper.study, key, STEP, [y])) for key, y in zip(keys, readings, strict=True)
        ]
        key = call(helper, "GetVerificationKey", pb.VerificationKeyRequest(**about(helper))).key
        self.shares = LeaderShares(ProofTerms(helper.study, "tank"), key, matrix(proofs))
        self.sent = np.hstack([matrix(list(map(handle_of, sealed))), self.shares.queries])

    def ask(self, sent=None, sizes=None, step=STEP):
        sent = self.sent if sent is None else sent
        data = sent.tobytes()
        first = pb.VerifyRequest(
            step=step, sizes=sizes or [len(sent)], reports=data[:21], **about(self.helper)
        )
        return call(self.helper, "Verify", iter([first, pb.VerifyRequest(reports=data[21:])]))

    def learn(self, answer, sizes=None):
        """Each list's sum, with no noise of the aggregator's."""
        lists = Lists(np.array(sizes or [len(self.sent)]))
        accepted, theirs = (
            ~np.isin(range(len(self.sent)), answer.excluded),
            np.array(answer.shares[:], np.uint64),
        )
        words = self.shares.open(lists, accepted, np.zeros((len(lists), 1), int), theirs[:, None])
        return np.ldexp(words[:, 0], fixed_point(self.helper.study, "tank").exponent)


def matrix(rows):
    return np.array([list(row) for row in rows], np.uint8)


def flipped(sent, row, column):
    changed = sent.copy()
    changed[row, column] ^= 1
    return changed


def test_a_step_is_verified_once_even_after_a_restart(helper, monkeypatch):
    aggregator, verified, answer = Aggregator(helper, [10.0, 20.0, 30.0]), [], store.helper_answer
    monkeypatch.setattr(store, "helper_answer", lambda *args: verified.append(args) or answer(*args))
    honest, sent = aggregator.sent, flipped(aggregator.sent, 1, 40)
    first = aggregator.ask(sent)
    assert first.excluded == [1]
    for _ in range(2):
        assert aggregator.ask(sent) == first
        for other in (honest, sent[:2], sent[::-1], flipped(sent, 0, 16), flipped(sent, 2, 55)):
            with refused("ALREADY_EXISTS"):
                aggregator.ask(other)
        with refused("ALREADY_EXISTS"):
            aggregator.ask(sent, [1, 2])
        helper.__exit__()
        helper.__enter__()
    assert len(verified) == 1


def test_no_verdict_leaves_a_helper_that_cannot_store_it(helper):
    aggregator = Aggregator(helper, [10.0])
    helper.__exit__()
    with sqlite3.connect(helper.folder.store_file) as db:
        db.execute("CREATE TRIGGER full BEFORE INSERT ON answers BEGIN SELECT RAISE(ABORT, 'disk full'); END")
    db.close()
    helper.__enter__()
    with refused("UNAVAILABLE", "disk full"):
        aggregator.ask()


def test_making_all_but_one_fail_leaves_that_one_with_the_full_noise(helper):
    aggregator, sizes = Aggregator(helper, [42.0, 99.0] * 600), [2] * 600
    answer = aggregator.ask(flipped(aggregator.sent, slice(1, None, 2), 32), sizes)
    assert answer.excluded == list(range(1, 1200, 2))
    learnt = aggregator.learn(answer, sizes)
    assert learnt.mean() == pytest.approx(42.0, abs=0.25) and learnt.std() == pytest.approx(SIGMA, rel=0.18)


def test_a_proof_cannot_be_tested_under_another_nonce_or_summed_at_another_step(helper):
    """The aggregator computes its verifier share for the new nonce, which would pass in bare Prio3."""
    moved = Aggregator(helper, [10.0] * 5, lambda proof: os.urandom(16) + proof[16:])
    assert moved.ask().excluded == list(range(5))
    answer = (replayed := Aggregator(helper, [10.0] * 5)).ask(step=STEP + 1)
    assert answer.excluded == list(range(5))
    assert abs(replayed.learn(answer)[0]) < 7 * SIGMA  # noise alone


def test_a_report_counts_once_and_never_in_two_lists(helper):
    aggregator = Aggregator(helper, [50.0])
    with refused("INVALID_ARGUMENT", "overlap"):
        aggregator.ask(aggregator.sent[[0, 0]], [1, 1])
    answer = aggregator.ask(aggregator.sent[[0] * 20])
    assert answer.excluded == list(range(1, 20))
    assert aggregator.learn(answer)[0] == pytest.approx(50, abs=7 * SIGMA)


def test_a_refused_call_does_not_spend_the_steps_answer(helper, tmp_path):
    aggregator = Aggregator(helper, [10.0, -30.0])
    for sizes in ([3], [1], [2**32 - 1] * 2):
        with refused("INVALID_ARGUMENT"):
            aggregator.ask(sizes=sizes)
    with refused("INVALID_ARGUMENT", "empty"):
        call(helper, "Verify", iter([]))
    with refused("FAILED_PRECONDITION", "has proofs"):
        helper.unmask(STEP, [])
    with refused("UNAUTHENTICATED"):
        call(helper, "GetVerificationKey", pb.VerificationKeyRequest(**about(helper)), "a device")
    with refused("UNAUTHENTICATED"):
        call(helper, "Verify", iter([pb.VerifyRequest(step=STEP, sizes=[0], **about(helper))]), "a device")
    assert aggregator.ask(flipped(aggregator.sent, 1, 0)).unknown == [1]
    assert aggregator.learn(aggregator.ask())[0] == pytest.approx(-20, abs=7 * SIGMA)


def test_a_helper_serves_only_with_the_key_that_the_study_names(helper, tmp_path):
    assert (
        hashlib.sha256(helper.folder.key_file.read_bytes()).hexdigest()
        == helper.table["verification_key_sha256"]
    )
    assert helper.folder.key_file.stat().st_mode & 0o077 == 0
    copy = HelperFolder(shutil.copytree(helper.folder.path, tmp_path / "copy"))
    for change in (lambda: copy.key_file.write_bytes(bytes(32)), copy.key_file.unlink):
        change()
        with embedded() as servers, pytest.raises(InputError, match=r"verification\.key"):
            servers.start(running(copy))


def test_a_report_is_as_the_protocol_describes_it(helper):
    key, fingerprint = os.urandom(32), helper.study.fingerprint()
    proof, again = (proof_of(helper.study, key, STEP, [12.5]) for _ in range(2))
    assert proof[:16] != again[:16] and proof[16:24] != again[16:24]
    nonce, unit = proof[:16], 2 ** -fixed_point(helper.study, "tank").exponent
    seed = hmac.digest(
        key, b"dpfilter proof seed 1" + fingerprint + struct.pack(">q", STEP) + nonce + b"\0", "sha256"
    )
    prio3 = Prio3Sum(200 * unit, b"dpfilter proof 1" + fingerprint + b"\0")
    ours, theirs = (
        verify_init(prio3, bytes(32), i, [nonce], [each]) for i, each in enumerate([proof[16:], seed])
    )
    decided = theirs.decide([ours.verifier_shares])
    total = unshard([decided.aggregate(), ours.confirm(decided.accepted).aggregate()])
    assert field.to_signed(total).tolist() == [112.5 * unit]
