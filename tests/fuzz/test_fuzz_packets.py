"""Whatever the bytes, the reader gives a packet or one clear error. The daemon's own reader, which takes many
at once, accepts exactly what that reader and the rules for a direct batch accept, and finds the same."""

import os
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dpfilter.kinds import kind_of
from dpfilter.server.ingest.batches import ReportTerms
from dpfilter.server.ingest.packets import Packets, PacketTerms
from dpfilter_sdk import InputError, Packet, read_packet
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.mechanisms.report import MISSING
from dpfilter_sdk.proofs.prio3 import NONCE_SIZE, Prio3Sum
from dpfilter_sdk.study.parsing import MAX_READINGS
from dpfilter_sdk.transport.packet import MAX_PACKET, write_packet
from fuzz.test_fuzz_batches import STUDIES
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
        terms, check = ReportTerms.of(study, model), study.fingerprint(model)[:8]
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
        batch = pb.Batch(sigma=packet.sigma, exponent=packet.exponent, origin=packet.origin)
        batch.proofs.extend([packet.proof] * bool(packet.proof))
        if (packet.origin is not None) == terms.events and not terms.problem(
            batch, [packet.step], list(packet.words)
        ):
            return packet, terms
    return None


def check(study, models, terms, sent):
    found = Packets(terms, sent)
    for place, (data, row) in enumerate(zip(sent, found.rows, strict=True)):
        expected, at = one_by_one(study, models, data), found.open()[found.open() == place]
        if not expected:
            if len(at):  # a group is read only at enrolment, so its text may be anything
                (group,) = found.groups(at)
                assert group and one_by_one(study, models, data[:3] + bytes(2) + data[5 : -len(group)])
            continue
        packet, model = expected
        assert (found.sealed_keys(at), found.groups(at)) == ([packet.sealed_key], [packet.group.encode()])
        assert (row["step"], row["model"], found.leaving[place]) == (packet.step, model.index, packet.leaving)
        assert (row["sigma"], row["exponent"]) == (packet.sigma, packet.exponent)
        assert (row["origin"], row["filled"]) == (packet.origin or 0, packet.filled)
        assert row["values"].tolist() == [*packet.words, MISSING, MISSING][: len(row["values"])]
        if packet.proof:
            assert row["proof"].tobytes() == model.whole(packet.proof)


@pytest.mark.parametrize("name", ALL)
def test_both_readers_agree(name):
    study = ALL[name]
    models = {study.fingerprint(model)[:8]: ReportTerms.of(study, model) for model in study.model_names}
    terms, originals = PacketTerms(study), [write_packet(each) for each in good_packets(study)]
    assert not Packets(terms, originals).outcomes.any()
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
