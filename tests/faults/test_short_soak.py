import sys

import pytest

from faults.cluster import failover
from faults.soak import soak


@pytest.mark.skipif(sys.platform != "linux", reason="the full disk is made with prlimit")
@pytest.mark.parametrize("kind", ["local", "proofs"])
def test_one_round_of_every_fault(tmp_path, kind):
    counts = soak(tmp_path, kind, kills=1, seed=0)
    assert counts["kill daemon"] == 3 and counts["reports"] > 100 and counts["packs"] > 0
    assert counts["restore backup"] == 1 and counts["marked steps"] > 0
    assert kind == "local" or (counts["rejected"] > 0 and counts["verified steps"] > 0)


def test_a_cluster_outlives_a_full_store_a_broken_login_and_any_one_process(tmp_path):
    counts = failover(tmp_path)
    assert counts["reports"] > 200 and counts["takeovers"] >= 1 and counts["packs"] > 0
