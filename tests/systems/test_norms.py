import doctest

import control
import mpmath
import numpy as np
import pytest
from scipy import signal
from scipy.linalg import block_diag
from slycot import ab13dd

from dpfilter.systems import Fir, System, h2_norm, hinf, hinf_norm, l1_gain, norms
from dpfilter_sdk import InputError

NORMS = [h2_norm, hinf_norm, l1_gain]
SLYCOT_TOLERANCE = 1e-10


def random_system(seed):
    """Matrices, and the form in which to give them: dense, FIR, lightly damped or not minimal."""
    rng = np.random.default_rng(seed)
    n, p, m = rng.integers(1, 9), rng.integers(1, 4), rng.integers(1, 4)
    if seed % 4 == 1:
        taps = rng.normal(size=(n + 1, p, m))
        matrices = np.eye(n * m, k=-m), np.eye(n * m, m), np.hstack(taps[1:]), taps[0]
        return matrices, Fir(taps) if seed % 8 == 1 else matrices
    if seed % 4 == 2:
        modes = zip(1 - 10 ** rng.uniform(-5, -2, n // 2 + 1), rng.uniform(0, np.pi, n), strict=False)
        A = block_diag(*(r * np.array([[np.cos(w), np.sin(w)], [-np.sin(w), np.cos(w)]]) for r, w in modes))
        T = rng.normal(size=A.shape) + 3 * np.eye(len(A))
        A = T @ A @ np.linalg.inv(T)
    else:
        A = rng.normal(size=(n, n))
        A *= rng.uniform(0.1, 0.99) / np.abs(np.linalg.eigvals(A)).max()
    B, C = rng.normal(size=(len(A), m)), rng.normal(size=(p, len(A))) * 10 ** rng.uniform(-3, 3)
    if seed % 4 == 3:
        A, B, C = block_diag(A, 0.9, -0.5), np.vstack([B, 0 * B[:1], B[:1]]), np.c_[C, C[:, 0], 0 * C[:, 0]]
    matrices = A, B, C, rng.normal(size=(p, m)) * rng.integers(2)
    return matrices, matrices


def slycot_hinf(A, B, C, D):
    n, (p, m) = len(A), D.shape
    return ab13dd("D", "I", "S", "D", n, m, p, A, np.eye(n), B, C, D, SLYCOT_TOLERANCE)[0]


def test_hinf_is_just_above_slycot_on_200_random_systems():
    ratios = []
    for seed in range(200):
        matrices, system = random_system(seed)
        ratios.append(hinf_norm(system) / slycot_hinf(*matrices))
    assert min(ratios) >= 1 - SLYCOT_TOLERANCE
    assert max(ratios) <= 1 + 1e-6


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 7, 8, 9, 11])
def test_h2_and_l1_match_the_impulse_response(seed):
    matrices, system = random_system(seed)
    h = np.array(signal.dimpulse((*matrices, 1), n=3000)[1])  # (inputs, steps, outputs)
    assert h2_norm(system) == pytest.approx(np.linalg.norm(h), rel=1e-9)
    assert 1 - 1e-14 <= l1_gain(system) / np.abs(h).sum(axis=(1, 2)).max() <= 1 + 1e-8


@pytest.mark.parametrize("pole", [0.9999, -0.9999, 0.999999])
def test_a_pole_near_the_circle(pole):
    system, exact = (pole, 1, 1, 0), 1 / (1 - abs(pole))
    assert exact <= hinf_norm(system) <= exact * (1 + 1e-6)
    assert exact <= l1_gain(system) <= exact * (1 + 1e-6)
    assert h2_norm(system) == pytest.approx((1 - pole**2) ** -0.5)


def test_a_pole_too_near_for_a_tight_proof_still_gets_a_bound():
    pole = 1 - 1e-10
    assert 1 <= hinf_norm((pole, 1, 1, 0)) * (1 - pole) <= 1.1


def test_an_ill_conditioned_companion_form():
    system = System(*signal.tf2ss(*signal.cheby1(8, 1, 0.02)))
    b, a = ([mpmath.mpf(x) for x in row] for row in (system.C[0], [1, *-system.A[0]]))
    with mpmath.workdps(50):
        circle = [mpmath.expj(w) for w in np.linspace(0, 0.07, 1500)]
        peak = max(
            abs(mpmath.polyval(b[::-1], z, asc=True) / mpmath.polyval(a[::-1], z, asc=True) + system.D[0, 0])
            for z in circle
        )
    assert peak <= hinf_norm(system) <= peak * (1 + 1e-4)


@pytest.mark.parametrize(
    ("system", "exact"),
    [
        (([1 / 5000] * 5000, [1]), 1),
        (([0, 0, 0, 3], [1]), 3),
        (([-0.5, 1], [1, -0.5]), 1),  # all-pass: every frequency is a peak
        (([], [], [], [[3, 4]]), 5),
        ((0.5, 0, 1, 2), 2),
        ((0.5, 1e-40, 1e-40, 0), 2e-80),
        (([[0.5, 1e12], [0, 0.5]], [[0], [1e-12]], [[1, 0]], 0), 4),
    ],
)
def test_closed_forms(system, exact):
    assert exact <= hinf_norm(system) <= exact * (1 + 1e-6)


def test_a_system_that_cancels_to_zero():
    assert 0 <= hinf_norm((np.eye(2) / 2, [[1], [1]], [[1, -1]], 0)) < 1e-6


def test_the_bound_does_not_rest_on_the_search(monkeypatch):
    monkeypatch.setattr(hinf, "peak_gain", lambda system, true=hinf.peak_gain: 0.9 * true(system))
    for seed in (0, 2, 3):
        matrices, system = random_system(seed)
        assert hinf_norm(system) >= slycot_hinf(*matrices)


@pytest.mark.parametrize("norm", NORMS)
def test_every_form_of_a_system_agrees(norm):
    b, a = [1, 0.3], [2, -1.2, 0.5]
    forms = [
        signal.tf2ss(b, a),
        signal.dlti(b, a),
        signal.dlti(b, a).to_zpk(),
        signal.dlti(b, a, dt=0.1).to_ss(),
        control.tf(b, a, True),
        control.ss(control.tf(b, a, 0.1)),
    ]
    assert [norm(form) for form in forms] == pytest.approx([norm((b, a))] * len(forms), rel=1e-6)
    matrix = control.tf([[b, [1, 2]], [[3], [1]]], [[a, [1, 0]], [[1], [1, 0.5]]], True)
    assert norm(matrix) == pytest.approx(norm(control.ss(matrix)), rel=1e-6)
    taps = control.tf([[[1, 2], [3]]], [[[1, 0], [1]]], True)
    assert norm(taps) == pytest.approx(norm(Fir([[[1, 3]], [[2, 0]]])))


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize(
    ("system", "message"),
    [
        ((2, 1, 1, 0), "unstable"),
        (([1], [1, -2, 1]), "unstable"),
        (([[0, 1], [-1, 0]], [[0], [1]], [[1, 0]], 0), "unstable"),
        (signal.lti([1], [1, 1]), "continuous"),
        (control.tf([1], [1, 1]), "continuous"),
        (control.tf([1, 0, 0], [1, 0.5], True), "not causal"),
        ((np.eye(2) / 2, [[1]], [[1, 0]], 0), "B must have the shape"),
        ((np.nan, 1, 1, 0), "A must hold finite"),
        ((0.5j, 1, 1, 0), "real numbers"),
        (([1], [0, 1]), r"a\[0\]"),
        ((np.zeros((300, 300)), np.ones((300, 1)), np.ones((1, 300)), 0), "up to 200 states"),
        ("filter", "expected"),
    ],
)
def test_refusals(norm, system, message):
    with pytest.raises(InputError, match=message):
        norm(system)


def test_the_response_at_a_list_of_angles():
    assert System(0.5, 1, 1, 0).response([0, np.pi])[:, 0, 0] == pytest.approx([2, -2 / 3])


def test_docstrings():
    assert doctest.testmod(norms) == (0, 3)
