"""A device and two servers: honest reports are summed, and any other fails alone."""

import doctest
import io
import itertools
import random
import struct
import subprocess
import sys

import numpy as np
import pytest

import dpfilter.proofs
from dpfilter.proofs.verification import unshard, verify_init
from dpfilter_sdk.errors import InputError
from dpfilter_sdk.proofs.circuit import Circuit
from dpfilter_sdk.proofs.field import MODULUS, encode
from dpfilter_sdk.proofs.prio3 import LEADER, Prio3Sum

METER = Prio3Sum(40 * 2**22, b"meter")
KEY = bytes(range(32))


@pytest.fixture
def report(monkeypatch):
    """Makes (nonce, leader's share, helper's seed), the same on every run."""
    rng = random.Random(1)
    monkeypatch.setattr("secrets.token_bytes", rng.randbytes)

    def make(measurement, prio3=METER):
        nonce, seed = rng.randbytes(16), rng.randbytes(32)
        return nonce, prio3.shard(measurement, nonce, [seed]), seed

    return make


def start(reports, prio3=METER):
    nonces, shares, seeds = ([each[part] for each in reports] for part in range(3))
    return verify_init(prio3, KEY, LEADER, nonces, shares), verify_init(prio3, KEY, 1, nonces, seeds)


def run(reports, prio3=METER, among=None):
    """Which reports are accepted, and their sum."""
    leader, helper = start(reports, prio3)
    decided = helper.decide([leader.verifier_shares])
    sums = decided.aggregate(None, among), leader.confirm(decided.accepted).aggregate(None, among)
    return decided.accepted.tolist(), unshard(sums).item()


def assert_each_fails_alone(bad, report, prio3=METER):
    reports = [each for one in bad for each in (one, report(1, prio3))]
    assert bad and run(reports, prio3) == ([False, True] * len(bad), len(bad))


def words(data):
    return list(struct.unpack(f"<{len(data) // 8}Q", data))


def with_word(data, at, word):
    return data[: 8 * at] + encode([word]) + data[8 * at + 8 :]


def flips(data):
    return [data[:at] + bytes([data[at] ^ 1 << at % 7]) + data[at + 1 :] for at in range(len(data))]


def test_the_account_for_integrators_runs_as_shown():
    result = doctest.testmod(dpfilter.proofs)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("bits", range(1, 65))
def test_honest_reports_of_every_size_are_summed(bits, report):
    half = 2 ** (bits - 1)
    for most in (half, half + half // 3, min(2 * half, MODULUS) - 1):
        prio3, values = Prio3Sum(most, b""), [0, 1, half - 1, half, most - 1, most]
        assert run([report(x, prio3) for x in values], prio3) == ([True] * 6, sum(values) % MODULUS)


def test_bits_reach_every_measurement_in_range_and_no_other():
    for most in range(1, 70):
        circuit = Circuit(most)
        patterns = itertools.product([0, 1], repeat=circuit.bits)
        assert {np.dot(bits, circuit.weights) for bits in patterns} == set(range(most + 1))
        assert all(np.dot(circuit.encode(x), circuit.weights) == x for x in range(most + 1))


@pytest.mark.parametrize(("bits", "size"), [(15, 376), (28, 736), (31, 760), (32, 1280)])
def test_the_size_of_a_share(bits, size, report):
    prio3 = Prio3Sum(2**bits - 1, b"")
    assert len(report(0, prio3)[1]) == prio3.leader_share_size == size


def test_each_proof_has_a_wire_seed_that_the_helper_cannot_derive():
    first, second = (words(METER.shard(7, bytes(16), [bytes(32)])) for _ in range(2))
    assert first[:28] == second[:28] and first[28] != second[28]


def test_a_change_to_any_byte_of_the_share_or_the_seed(report):
    nonce, share, seed = report(1234)
    bad = [(nonce, each, seed) for each in flips(share)] + [(nonce, share, each) for each in flips(seed)]
    assert_each_fails_alone(bad, report)


def test_wrong_lengths(report):
    good, bad = report(1234), []
    for at, part in enumerate(good):
        wrong = b"", part[:-1], part[:-8], part + bytes(1), part + bytes(8), part * 2
        bad += [(*good[:at], each, *good[at + 1 :]) for each in wrong]
    assert_each_fails_alone(bad, report)


def test_random_bytes_and_parts_of_other_reports(report):
    (nonce, share, seed), (_, other, _) = report(1234), report(1234)
    shares = random.Random(2).randbytes(736), bytes(736), other, share[:224] + other[224:]
    bad = [(nonce, each, seed) for each in shares]
    assert_each_fails_alone([*bad, report(1234, Prio3Sum(METER.max_measurement, b"other"))], report)


def test_words_outside_the_field(report):
    nonce, share, seed = report(1234)
    bad = [(nonce, with_word(share, at, word), seed) for at in range(92) for word in (MODULUS, 2**64 - 1)]
    assert_each_fails_alone(bad, report)


def test_even_a_word_that_is_right_modulo_the_field(report, monkeypatch):
    """With a helper's share of zeros the leader's is the proof itself, whose small words have two forms."""
    for stream in ("measurement_stream", "proof_stream"):
        monkeypatch.setattr(Prio3Sum, stream, lambda *_: io.BytesIO(bytes(512)))
    nonce, share, seed = report(1234)
    twins = [with_word(share, at, x + MODULUS) for at, x in enumerate(words(share)) if x < 2]
    assert_each_fails_alone([(nonce, each, seed) for each in twins], report)

    leader, helper = start([(nonce, share, seed)])
    assert words(leader.verifier_shares)[0] == 0
    assert not helper.decide([with_word(leader.verifier_shares, 0, MODULUS)]).accepted.any()


@pytest.mark.parametrize("most", [1, 2, METER.max_measurement])
@pytest.mark.parametrize("claims_zeros", [False, True])
def test_a_device_that_proves_something_other_than_bits(most, claims_zeros, report, monkeypatch):
    """A true gadget polynomial fails on its outputs. With those set to zero, it fails at the random point."""
    prio3, prove, bad = Prio3Sum(most, b""), Circuit.prove, []
    bits = prio3.circuit.bits

    def lie(circuit, encoded, wire_seed):
        proof = prove(circuit, encoded, wire_seed)
        proof[3::2] = [0] * len(proof[3::2])
        return proof

    with monkeypatch.context() as patch:
        patch.setattr(Circuit, "prove", lie if claims_zeros else prove)
        for at, value in itertools.product(range(bits), (2, most + 1, MODULUS - 1)):
            encoded = [value * (k == at) for k in range(bits)]
            patch.setattr(Circuit, "encode", lambda *_, encoded=encoded: encoded)
            bad.append(report(0, prio3))
    assert_each_fails_alone(bad, report, prio3)


def test_outputs_that_cancel_in_a_plain_sum(report, monkeypatch):
    fifth = pow(5, -1, MODULUS)
    encoded = [6 * fifth % MODULUS, 2 * fifth % MODULUS] + [0] * 26
    assert sum(x * x - x for x in encoded) % MODULUS == 0
    with monkeypatch.context() as patch:
        patch.setattr(Circuit, "encode", lambda *_: encoded)
        bad = report(0)
    assert_each_fails_alone([bad], report)


def test_servers_that_differ_on_the_nonce_or_the_key(report):
    nonce, share, seed = report(1234)
    request = verify_init(METER, KEY, LEADER, [nonce] * 17, [share] * 17).verifier_shares
    nonces = [nonce, *flips(nonce)]
    for key, expected in (KEY, [True] + [False] * 16), (bytes(32), [False] * 17):
        assert verify_init(METER, key, 1, nonces, [seed] * 17).decide([request]).accepted.tolist() == expected


def test_the_helper_sums_no_report_whose_verifier_share_was_changed(report):
    leader, helper = start([report(5), report(70)])
    first, second = leader.verifier_shares[:24], leader.verifier_shares[24:]
    for changed in [*flips(first), bytes(24), b"\xff" * 24, second]:
        decided = helper.decide([changed + second])
        assert decided.accepted.tolist() == [False, True]
        assert (
            unshard([decided.aggregate(None, np.ones(2, bool)), leader.confirm([False, True]).aggregate()])
            == 70
        )


def test_neither_server_answers_a_query_at_one_of_the_wires_nodes(report, monkeypatch):
    points = [*METER.circuit.wire_nodes, *METER.circuit.gadget_nodes[1::2]]
    reports = [report(1) for _ in points]
    chosen = {nonce: point for (nonce, _, _), point in zip(reports, points, strict=True)}
    monkeypatch.setattr(
        Prio3Sum, "query_stream", lambda _, key, nonce: io.BytesIO(encode([chosen[nonce]] * 29))
    )
    assert run(reports) == ([False] * 32 + [True] * 31, 31)
    assert all(server.verifier_shares[: 32 * 24] == b"\xff" * 32 * 24 for server in start(reports))


def test_a_part_of_the_reports_or_none_can_be_summed(report):
    nonce, _, seed = report(1)
    short, outside = (nonce, b"", seed), (nonce, b"\xff" * 736, seed)
    assert (
        run([report(5), short, report(70), report(900)], among=np.array([True, True, False, True]))[1] == 905
    )
    assert run([]) == ([], 0)
    assert run([short]) == run([outside]) == ([False], 0)


@pytest.mark.parametrize("measurement", [-987654321, 987654321, 9876.0, None])
def test_a_device_refuses_a_measurement_out_of_range_without_quoting_it(measurement, report):
    with pytest.raises(InputError, match=r"^a measurement must be an integer from 0 to 167772160$"):
        report(measurement)


def test_a_callers_mistakes_are_named(report):
    nonce, share, seed = good = report(1)
    leader, helper = start([good, (nonce, b"", seed)])
    for cause, call, *arguments in [
        ("largest measurement", Prio3Sum, 0, b""),
        ("largest measurement", Prio3Sum, MODULUS, b""),
        ("context", Prio3Sum, 1, bytes(65528)),
        ("servers", Prio3Sum, 1, b"", 1),
        ("nonce", METER.shard, 1, nonce[1:], [seed]),
        ("seed", METER.shard, 1, nonce, []),
        ("seed", METER.shard, 1, nonce, [seed[1:]]),
        ("verification key", verify_init, METER, KEY[1:], LEADER, [nonce], [share]),
        ("numbered", verify_init, METER, KEY, 2, [nonce], [seed]),
        ("0 nonces for 1", verify_init, METER, KEY, LEADER, [], [share]),
        ("48 bytes", helper.decide, []),
        ("48 bytes", helper.decide, [leader.verifier_shares[:24]]),
        ("true or false", leader.confirm, [True]),
        ("true or false", leader.confirm([True, False]).aggregate, None, [0, 1]),
        ("hold all 2", leader.confirm([True, False]).aggregate, np.array([1])),
        ("this one refused", leader.confirm, [True, True]),
    ]:
        with pytest.raises(InputError, match=cause):
            call(*arguments)


def test_without_the_library_one_line_names_the_extra():
    code = """
import sys
sys.modules["Crypto"] = None
from dpfilter_sdk.errors import InputError
from dpfilter_sdk.proofs.prio3 import Prio3Sum
try:
    Prio3Sum(1, b"")
except InputError as error:
    print(error)
"""
    said = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert said == "proofs need the `proofs` extra: pip install 'dpfilter-sdk[proofs]'\n"


def test_proving_multiplies_numbers_as_long_whatever_the_bits(monkeypatch):
    """Python's time for a product follows the lengths of its factors."""
    lengths = []
    monkeypatch.setattr(
        "dpfilter_sdk.proofs.circuit.mul", lambda a, b: lengths.append(b.bit_length()) or a * b
    )
    circuit = METER.circuit
    for measurement in (0, 12_345_678, METER.max_measurement):
        circuit.prove(circuit.encode(measurement), wire_seed=5)
    assert set(lengths) == {64}
