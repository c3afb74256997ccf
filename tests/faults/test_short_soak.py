"""One round of the fault run. `make soak` has many, for every kind of study and for a cluster."""

import sys

import pytest

from faults.soak import soak


@pytest.mark.in_memory
@pytest.mark.skipif(sys.platform != "linux", reason="the full disk is made with prlimit")
def test_one_round_of_every_fault(tmp_path):
    counts = soak(tmp_path, "local", kills=1, seed=0)
    assert counts["kill daemon"] == 3 and counts["restore backup"] == 1
