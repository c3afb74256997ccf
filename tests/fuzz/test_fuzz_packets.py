"""Whatever the bytes, the reader gives a packet or one clear error. The daemon's own reader, which takes many
at once, accepts exactly what that reader and the rules for a report accept, and finds the same."""

import os
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dpfilter.kinds import kind_of
from dpfilter.server.ingest.packets import read_packets
from dpfilter.server.ingest.reports import ReportTerms
from dpfilter_sdk import InputError, Packet, read_packet
from dpfilter_sdk.mechanisms.report import MISSING
from dpfilter_sdk.proofs.prio3 import NONCE_SIZE, Prio3Sum
from dpfilter_sdk.study.parsing import MAX_READINGS
from dpfilter_sdk.transport.packet import MAX_PACKET, write_packet
from fuzz.test_fuzz_batches import STUDIES, is_allowed, terms_of
from rigs.site import level, with_helper

FUZZ = settings(
    max_examples=60 * int(os.environ.get("DPFILTER_FUZZ", "1")),
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
HELPER = {"address": "localhost:1", "public_key": "11" * 32, "verification_key_sha256": "22" * 32}
ALL = STUDIES | {"proofs": with_helper(level(), HELPER)}


def good_packets(study):
    for model in study.model_names:
        terms, check = terms_of(study, model), study.fingerprint(model)[:8]
        key = bytes(range(80)) * kind_of(study).masked
        words, proof = () if terms.proof_size else tuple(range(5, 5 + terms.width)), b"p" * terms.proof_size
        origin = 3 if terms.events else None
        yield Packet(check, 9, words, terms.sigma, terms.exponent, "", origin, terms.events, key, proof)
        yield Packet(check, 9, words, terms.sigma, terms.exponent, "é", origin, False, key, proof[:5])
        yield Packet(check, 9, group="north", sealed_key=key, leaving=True)


@st.composite
def damaged(draw, originals):
    data = bytearray(draw(st.sampled_from(originals)))
    for _ in range(draw(st.integers(0, 2))):
        at = draw(st.integers(0, 48) | st.integers(0, len(data)))
        data[at : at + draw(st.sampled_from([1, 1, 1, 0, 8, 9999]))] = draw(
            st.binary(max_size=1) | st.binary(max_size=9)
        )
    return bytes(data)


def one_by_one(study, models, data):
    """The packet and its model's terms, if the study allows it."""
    with suppress(InputError):
        packet = read_packet(data)
        assert write_packet(packet) == data and len(packet.values) == len(packet.words)
        terms = models.get(packet.check)
        if not terms or bool(packet.sealed_key) != kind_of(study).masked:
            return None
        if packet.leaving:
            return None if packet.sigma or packet.exponent or packet.origin is not None else (packet, terms)
        if (packet.origin is not None) == terms.events and is_allowed(
            terms, packet.step, packet.words, packet.sigma, packet.exponent, packet.origin or 0
        ):
            return packet, terms
    return None


def check(study, models, terms, sent):
    found = read_packets(terms, sent)
    accepted = (found.outcomes == 0) & ~terms.faults(found.rows, found.leaving).any(axis=0)
    for place, (data, row) in enumerate(zip(sent, found.rows, strict=True)):
        if not (expected := one_by_one(study, models, data)):
            if accepted[place]:  # a group is read only at enrolment, so its text may be anything
                group = found.group_of(place)
                assert group and one_by_one(study, models, data[:3] + bytes(2) + data[5 : -len(group)])
            continue
        packet, model = expected
        assert accepted[place] and found.group_of(place) == packet.group.encode()
        assert (found.sealed_keys[place] if found.sealed_keys else b"") == packet.sealed_key
        assert (row["step"], row["model"], found.leaving[place]) == (packet.step, model.index, packet.leaving)
        assert (row["sigma"], row["exponent"]) == (packet.sigma, packet.exponent)
        assert (row["origin"], row["filled"]) == (packet.origin or 0, packet.filled)
        assert row["values"].tolist() == [*packet.words, MISSING, MISSING][: len(row["values"])]
        if packet.proof:
            whole = len(packet.proof) == model.proof_size
            assert row["proof"].tobytes() == (packet.proof if whole else b"\xff" * model.proof_size)


@pytest.mark.parametrize("name", ALL)
def test_both_readers_agree(name):
    study = ALL[name]
    models = {study.fingerprint(model)[:8]: terms_of(study, model) for model in study.model_names}
    terms, originals = ReportTerms(study), [write_packet(each) for each in good_packets(study)]
    assert not read_packets(terms, originals).outcomes.any()
    for data in originals:
        flips = [(at, 1 << bit) for at in range(min(len(data), 48)) for bit in range(8)]
        check(
            study, models, terms, [data[:at] + bytes([data[at] ^ bit]) + data[at + 1 :] for at, bit in flips]
        )

    @FUZZ
    @given(st.lists(damaged(originals) | st.binary(max_size=50), max_size=8))
    def run(sent):
        check(study, models, terms, sent)

    run()


@pytest.mark.parametrize(
    "data", ["text", None, 40, b"", bytes(MAX_PACKET + 1), b"\2" + bytes(38)], ids=range(6)
)
def test_what_is_no_packet_is_refused(data):
    with pytest.raises(InputError, match="packet"):
        read_packet(data)


def test_the_largest_report_of_any_study_fits():
    proof = bytes(NONCE_SIZE + MAX_READINGS * Prio3Sum(2**62, b"").leader_share_size)
    packet = Packet(bytes(8), 0, group="\U0001f600" * 200, sealed_key=bytes(80), proof=proof)
    assert read_packet(write_packet(packet)) == packet
