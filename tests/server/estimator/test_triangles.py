import numpy as np
import pytest

from dpfilter.server.estimator.triangles import folded, unfolded


@pytest.mark.parametrize("size", [0, 1, 2, 9])
def test_only_what_is_symmetric_to_the_bit_is_folded_and_all_comes_back(size):
    any_stack = np.random.default_rng(0).normal(size=(3, size, size))
    arrays = {"P": any_stack + any_stack.swapaxes(1, 2), "A": any_stack, "x": np.arange(4)}
    arrays |= {"zeros": np.array([[[0.0, -0.0], [0.0, 0.0]]]), "wide": np.zeros((2, 3, 4))}
    small = folded(arrays)
    assert small["P:triangle"].size == 3 * size * (size + 1) // 2 and "P" not in small
    assert {name: (each.shape, each.tobytes()) for name, each in unfolded(small).items()} == {
        name: (each.shape, each.tobytes()) for name, each in arrays.items()
    }
