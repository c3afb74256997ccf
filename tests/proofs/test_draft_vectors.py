"""The test vectors of draft-irtf-cfrg-vdaf-20, and our own in their layout, byte for byte."""

import json

import numpy as np
import pytest

from dpfilter.proofs.verification import unshard, verify_init
from dpfilter_sdk.proofs import field, xof
from dpfilter_sdk.proofs.prio3 import Prio3Sum
from proofs.record_vectors import FOLDER
from support import real_data


@pytest.fixture(params=["own", "draft"])
def load(request):
    folder = FOLDER if request.param == "own" else real_data("vdaf")
    return lambda name: json.loads((folder / f"{name}.json").read_text())


@pytest.fixture(params=["Prio3Sum_0", "Prio3Sum_1", "Prio3Sum_2"])
def vector(request, load):
    return load(request.param)


@pytest.fixture
def prio3(vector):
    return Prio3Sum(vector["max_measurement"], bytes.fromhex(vector["ctx"]), vector["shares"])


def test_the_xof(load):
    vector = load("XofTurboShake128")
    inputs = [bytes.fromhex(vector[name]) for name in ("seed", "dst", "binder")]
    assert xof.new_stream(*inputs).read(32).hex() == vector["derived_seed"]
    # No word of this vector is skipped in either field, so each of its elements is two of ours.
    elements = xof.read_elements(xof.new_stream(*inputs), 2 * vector["length"])
    assert field.encode(elements).hex() == vector["expanded_vec_field128"]


def test_sharding(vector, prio3, monkeypatch):
    for report in vector["reports"]:
        rand = bytes.fromhex(report["rand"])
        *seeds, prove_seed = (rand[at : at + 32] for at in range(0, len(rand), 32))
        monkeypatch.setattr("secrets.token_bytes", {32: prove_seed}.get)
        share = prio3.shard(report["measurement"], bytes.fromhex(report["nonce"]), seeds)
        assert [each.hex() for each in (share, *seeds)] == report["input_shares"]


def test_verifying_and_summing(vector, prio3):
    key, reports = bytes.fromhex(vector["verify_key"]), vector["reports"]
    nonces, pending, sums = [bytes.fromhex(report["nonce"]) for report in reports], [], []
    for server in range(prio3.servers):
        shares = [bytes.fromhex(report["input_shares"][server]) for report in reports]
        pending.append(verify_init(prio3, key, server, nonces, shares))
        expected = "".join(report["verifier_shares"][0][server] for report in reports)
        assert pending[server].verifier_shares.hex() == expected
    for server, own in enumerate(pending):
        verified = own.decide([other.verifier_shares for other in pending if other is not own])
        assert verified.accepted.all()
        for report, alone in zip(reports, np.eye(len(reports), dtype=bool), strict=True):
            assert field.encode(verified.aggregate(among=alone)).hex() == report["out_shares"][server]
        sums.append(verified.aggregate())
    assert [field.encode(each).hex() for each in sums] == vector["agg_shares"]
    assert unshard(sums).tolist() == [vector["agg_result"]]
