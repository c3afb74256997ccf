"""Field64 on arrays, against Python's integers."""

import io
import itertools
import operator
import random

import numpy as np
import pytest

from dpfilter.proofs import field, xof
from dpfilter_sdk.proofs import field as scalar
from dpfilter_sdk.proofs.xof import read_elements

P = 2**32 * 4294967295 + 1
HALVES = [0, 1, 2, 2**16, 2**31 - 1, 2**31, 2**31 + 1, 2**32 - 2, 2**32 - 1]
EDGES = [x for high, low in itertools.product(HALVES, HALVES) if (x := high << 32 | low) < P]


def array(numbers):
    return np.array(numbers, np.uint64)


def horner(coefficients, x):
    value = 0
    for coefficient in coefficients:
        value = (value * x + coefficient) % P
    return value


@pytest.mark.parametrize(
    ("ours", "exact"),
    [(field.add, operator.add), (field.subtract, operator.sub), (field.multiply, operator.mul)],
)
def test_arithmetic_on_edges_and_at_random(ours, exact):
    rng = random.Random(1)
    pairs = [*itertools.product(EDGES, EDGES), *((rng.randrange(P), rng.randrange(P)) for _ in range(20_000))]
    for edge in EDGES:  # pairs whose result is an edge
        a = rng.randrange(1, P)
        pairs += [(a, (edge - a) % P), (a, (a - edge) % P), (a, edge * pow(a, -1, P) % P)]
    assert P - 1 in EDGES
    assert ours(*array(pairs).T).tolist() == [exact(a, b) % P for a, b in pairs]


@pytest.mark.parametrize("rows", [0, 1, 2, 3, 5000])
def test_totals_do_not_overflow(rows):
    assert field.total(np.tile(array(EDGES), (rows, 1))).tolist() == [rows * x % P for x in EDGES]


def test_runs_are_summed_apart():
    sizes = np.array([0, 1, 30, 0, len(EDGES) - 31, 0])
    runs = np.split(np.array(EDGES, object), np.cumsum(sizes)[:-1])
    assert field.run_totals(array(EDGES), sizes).tolist() == [sum(run) % P for run in runs]


def test_signed_numbers_come_back_from_the_field():
    numbers = [0, 1, -1, 2**32, -(2**32), P // 2, -(P // 2)]
    assert field.from_signed(np.array(numbers)).tolist() == [x % P for x in numbers]
    assert field.to_signed(array([x % P for x in numbers])).tolist() == numbers


def test_only_words_below_the_modulus_are_elements():
    data = scalar.encode([0, P - 1, 0, P, 2**64 - 1, 0])
    assert field.is_reduced(field.decode(data, 2)).tolist() == [True, False, False]
    assert field.encode(field.decode(data, 2)) == data


@pytest.mark.parametrize(("order", "count"), [(2, 2), (4, 3), (32, 32), (64, 63), (256, 255)])
def test_interpolation_agrees_with_horners_rule_on_and_off_the_nodes(order, count):
    rng, roots = random.Random(order), scalar.roots_of_unity(order)
    assert roots[1] == pow(pow(7, 4294967295, P), 2**32 // order, P) and len(set(roots)) == order
    nodes, points = roots[:count], [0, 1, P - 1, roots[1], roots[-1], rng.randrange(P)]
    polynomials = [[rng.randrange(P) for _ in nodes] for _ in points]
    values = [[horner(polynomial, x) for x in nodes] for polynomial in polynomials]
    expected = list(map(horner, polynomials, points))
    assert field.interpolate(nodes, array(values).T, array(points)).tolist() == expected
    assert sum(map(operator.mul, scalar.lagrange_basis(nodes, points[-1]), values[-1])) % P == expected[-1]


def test_both_halves_skip_a_streams_words_outside_the_field():
    words = [[1, 2, 3, 4], [P, 5, P - 1, 2**64 - 1, P + 1, 6, 7], [P, P, P, 8, 9, 10, 11]]
    expected = [[1, 2, 3], [5, P - 1, 6], [8, 9, 10]]
    assert [read_elements(io.BytesIO(scalar.encode(each)), 3) for each in words] == expected
    assert xof.read_elements([io.BytesIO(scalar.encode(each)) for each in words], 3).T.tolist() == expected
