import numpy as np
import pytest

from dpfilter.estimation.roster import stable_order


@pytest.mark.parametrize(
    ("count", "kinds"), [(0, 1), (1, 1), (4096, 1), (4096, 300), (5000, 10**6), (90, 10**6)]
)
def test_it_is_the_order_of_a_stable_sort(count, kinds):
    rng = np.random.default_rng(count)
    ids = rng.choice(rng.integers(-(2**63), 2**63, kinds), count)
    assert np.array_equal(stable_order(ids), np.argsort(ids, kind="stable"))
