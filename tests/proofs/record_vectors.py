"""Writes `vectors/`, whose README says when: `PYTHONPATH=tests python -m proofs.record_vectors`."""

import json
from pathlib import Path
from random import Random
from unittest import mock

import numpy as np

from dpfilter.proofs.verification import VERIFIER_SHARE_SIZE, verify_init
from dpfilter_sdk.proofs import field, xof
from dpfilter_sdk.proofs.prio3 import NONCE_SIZE, Prio3Sum

FOLDER = Path(__file__).parent / "vectors"
CONTEXT = b"dpfilter's own vector"


def xof_vector(rng, length=12):
    inputs = {"seed": rng.randbytes(xof.SEED_SIZE), "dst": CONTEXT, "binder": rng.randbytes(9)}
    expanded = xof.new_stream(*inputs.values()).read(16 * length)
    assert b"\xff" * 4 not in expanded  # so no word lies outside either field
    outputs = {"derived_seed": expanded[: xof.SEED_SIZE], "expanded_vec_field128": expanded}
    return inputs | outputs | {"length": length}


def shard(rng, prio3, measurement):
    nonce = rng.randbytes(NONCE_SIZE)
    *seeds, prove_seed = (rng.randbytes(xof.SEED_SIZE) for _ in range(prio3.servers))
    with mock.patch("secrets.token_bytes", return_value=prove_seed):
        share = prio3.shard(measurement, nonce, seeds)
    return {
        "measurement": measurement,
        "nonce": nonce,
        "rand": b"".join([*seeds, prove_seed]),
        "public_share": "",
        "input_shares": [share, *seeds],
        "verifier_shares": [[]],
        "verifier_messages": [""],
        "out_shares": [],
    }


def operations(reports, servers):
    def by_each(operation, **fields):
        return [{"operation": operation, "aggregator_id": each, **fields} for each in range(servers)]

    steps = []
    for index in range(reports):
        steps += [
            {"operation": "shard", "report_index": index},
            *by_each("verify_init", report_index=index),
            {"operation": "verifier_shares_to_message", "report_index": index, "round": 0},
            *by_each("verify_next", report_index=index, round=1),
        ]
    return [step | {"success": True} for step in (*steps, *by_each("aggregate"), {"operation": "unshard"})]


def sum_vector(rng, most, servers, measurements):
    prio3, key = Prio3Sum(most, CONTEXT, servers), rng.randbytes(xof.SEED_SIZE)
    reports = [shard(rng, prio3, each) for each in measurements]
    nonces, sums = [report["nonce"] for report in reports], []
    for server in range(servers):
        pending = verify_init(prio3, key, server, nonces, [each["input_shares"][server] for each in reports])
        verified = pending.confirm(np.ones(len(reports), bool))
        for index, report in enumerate(reports):
            share = pending.verifier_shares[index * VERIFIER_SHARE_SIZE :][:VERIFIER_SHARE_SIZE]
            report["verifier_shares"][0].append(share)
            alone = verified.aggregate(among=np.arange(len(reports)) == index)
            report["out_shares"].append(field.encode(alone))
        sums.append(field.encode(verified.aggregate()))
    return {
        "ctx": CONTEXT,
        "max_measurement": most,
        "shares": servers,
        "verify_key": key,
        "agg_param": "",
        "reports": reports,
        "operations": operations(len(reports), servers),
        "agg_shares": sums,
        "agg_result": sum(measurements),
    }


if __name__ == "__main__":
    rng = Random(0)
    vectors = {
        "XofTurboShake128": xof_vector(rng),
        "Prio3Sum_0": sum_vector(rng, 1, 2, [1]),
        "Prio3Sum_1": sum_vector(rng, 2**12 - 1, 3, [2718]),
        "Prio3Sum_2": sum_vector(rng, 40_960, 2, [0, 32_767, 32_768, 40_960]),  # either side of the last bit
    }
    for name, vector in vectors.items():
        text = json.dumps(vector, indent=1, sort_keys=True, default=bytes.hex)
        (FOLDER / f"{name}.json").write_text(text + "\n")
