"""Discrete linear systems, and the forms in which callers may give them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag

from dpfilter_sdk import InputError
from dpfilter_sdk.aliases import Floats

MAX_STATES = 200
MAX_CHANNELS = 200  # inputs, and outputs
MAX_TAPS = 100_000  # counting every entry of a matrix tap
LARGEST_ENTRY = 1e100


@dataclass(frozen=True, eq=False, init=False)
class System:
    """The discrete linear system x' = A x + B u, y = C x + D u. The matrices are copied and made read-only.

    Attributes:
        A: From the state to the next state. Shape (states, states), with at most 200 states.
        B: From the input to the next state. Shape (states, inputs).
        C: From the state to the output. Shape (outputs, states).
        D: From the input to the output. Shape (outputs, inputs); a plain 0 stands for zeros of that shape.
    """

    A: Floats
    B: Floats
    C: Floats
    D: Floats

    def __init__(self, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike) -> None:
        a, b, c, d = (np.atleast_2d(_array(k, M)) for k, M in zip("ABCD", (A, B, C, D), strict=True))
        if d.shape == (1, 1) and not d.any() and a.size:  # a plain 0 stands for any shape
            d = _array("D", np.zeros((len(c), b.shape[1])))
        n, p, m = len(a) if a.size else 0, len(d), d.shape[1]
        if n > MAX_STATES or not (1 <= p <= MAX_CHANNELS and 1 <= m <= MAX_CHANNELS):
            raise InputError(
                f"a system may have up to {MAX_STATES} states and 1 to {MAX_CHANNELS} inputs and outputs, "
                f"not {n}, {m} and {p}"
            )
        for name, M, shape in zip("ABCD", (a, b, c, d), [(n, n), (n, m), (p, n), (p, m)], strict=True):
            if M.shape != shape and (M.size or 0 not in shape):
                raise InputError(f"{name} must have the shape {shape}, not {M.shape}")
            object.__setattr__(self, name, M.reshape(shape))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.D.shape[0], self.D.shape[1]

    def response(self, angles: ArrayLike) -> NDArray[np.complex128]:
        """The frequency response C (zI - A)^-1 B + D at each z = exp(j angle).

        Args:
            angles: A list of frequencies, in radians per step.

        Returns:
            A complex array of the shape (angles, outputs, inputs).
        """
        shifted = np.exp(1j * np.atleast_1d(angles))[:, None, None] * np.eye(len(self.A)) - self.A
        return np.asarray(self.C @ np.linalg.solve(shifted, self.B[None]) + self.D)


@dataclass(frozen=True, eq=False, init=False)
class Fir:
    """A filter with a finite impulse response: y[t] is the sum over k of taps[k] u[t - k].

    Attributes:
        taps: The weights, from that of the newest input on. Give numbers, or matrices of the shape (outputs,
            inputs). They are kept in the shape (length, outputs, inputs).
    """

    taps: Floats

    def __init__(self, taps: ArrayLike) -> None:
        array = _array("taps", taps)
        if array.ndim not in (1, 3) or not 1 <= array.size <= MAX_TAPS:
            raise InputError(
                f"taps must be a list of numbers or of matrices, 1 to {MAX_TAPS} numbers in all, "
                f"not of shape {array.shape}"
            )
        object.__setattr__(self, "taps", array if array.ndim == 3 else array[:, None, None])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.taps.shape[1], self.taps.shape[2]


def as_system(system: Any) -> System | Fir:
    """A system, from any of these.

    - a `System` or a `Fir`;
    - the matrices `(A, B, C, D)`;
    - the coefficients `(b, a)` in powers of 1/z, as `scipy.signal.lfilter` takes them;
    - a discrete system of SciPy or python-control.
    """
    if isinstance(system, System | Fir):
        return system
    if isinstance(system, tuple | list) and len(system) == 4:
        return System(*system)
    if isinstance(system, tuple | list) and len(system) == 2:
        return _fraction(*system)
    if not hasattr(system, "dt"):
        raise InputError(
            "expected (A, B, C, D), (b, a), or a discrete system of SciPy or python-control, "
            f"not {type(system).__name__}"
        )
    # python-control leaves the timebase of a static gain open, as None. In SciPy, None is continuous.
    if not system.dt and not (system.dt is None and hasattr(system, "isdtime")):
        raise InputError("this system is in continuous time; discretise it first")
    if hasattr(system, "A"):
        return System(system.A, system.B, system.C, system.D)
    if hasattr(system, "gain") and np.ndim(system.zeros) == 1:
        return _cascade(system.zeros, system.poles, system.gain)
    if not hasattr(system, "num"):
        raise InputError(f"expected a state-space system or a transfer function, not {type(system).__name__}")
    if not hasattr(system, "isdtime"):  # SciPy's has one input
        return _matrix_of([[_proper(num, system.den)] for num in np.atleast_2d(system.num)])
    return _matrix_of([list(map(_proper, *row)) for row in zip(system.num, system.den, strict=True)])


def spectral_radius(A: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def _array(name: str, value: ArrayLike) -> Floats:
    try:
        array = np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None
    if not (np.abs(array) <= LARGEST_ENTRY).all():
        raise InputError(f"{name} must hold finite numbers, none larger than {LARGEST_ENTRY:g}")
    array.flags.writeable = False
    return array


def _proper(num: Floats, den: Floats) -> System | Fir:
    """num(z) / den(z), both in descending powers of z."""
    if len(num) > len(den):
        raise InputError("this transfer function is not causal: its numerator has the higher degree")
    return _fraction(np.pad(num, (len(den) - len(num), 0)), den)


def _fraction(numerator: ArrayLike, denominator: ArrayLike) -> System | Fir:
    b, a = np.atleast_1d(_array("b", numerator)), np.atleast_1d(_array("a", denominator))
    if b.ndim != 1 or a.ndim != 1 or not b.size or not a.size or abs(a[0]) < 1 / LARGEST_ENTRY:
        raise InputError("b and a must be lists of coefficients, and a[0] must not be zero")
    b, a = b / a[0], np.trim_zeros(a / a[0], "b")
    return Fir(b) if len(a) == 1 else _direct_form(b, a)


def _direct_form(b: Floats, a: Floats) -> System:
    """The state is the past inputs, then the past outputs. Nothing is multiplied, so nothing is rounded."""
    k, row = len(b) - 1, np.concatenate([b[1:], -a[1:]])
    if len(row) > MAX_STATES:
        raise InputError(f"b and a may need up to {MAX_STATES} states between them, not {len(row)}")
    A, B = np.eye(len(row), k=-1), np.eye(len(row), 1)
    A[k : k + 1], B[k : k + 1] = row, b[0]
    return System(A, B, row, b[0])


def _cascade(zeros: Floats, poles: Floats, gain: float) -> System:
    """Second-order sections in series: one long polynomial would move poles that lie close together."""
    from scipy.signal import zpk2sos  # slow to import

    if len(zeros) > len(poles):
        raise InputError("this transfer function is not causal: it has more zeros than poles")
    G = _direct_form(np.eye(len(poles) - len(zeros) + 1)[-1], np.ones(1))  # the delay that sections omit
    for section in zpk2sos(zeros, poles, gain):
        H = _direct_form(section[:3], section[3:])
        A = np.block([[G.A, np.zeros((len(G.A), len(H.A)))], [H.B @ G.C, H.A]])
        G = System(A, np.vstack([G.B, H.B @ G.D]), np.hstack([H.D @ G.C, H.C]), H.D @ G.D)
    return G


def _matrix_of(entries: Sequence[Sequence[System | Fir]]) -> System | Fir:
    """The system with these single-input, single-output entries."""
    p, m = len(entries), len(entries[0])
    flat = [entry for row in entries for entry in row]
    taps = [entry.taps.ravel() for entry in flat if isinstance(entry, Fir)]
    if len(taps) == len(flat):
        length = max(map(len, taps))
        return Fir(np.array([np.pad(t, (0, length - len(t))) for t in taps]).T.reshape(length, p, m))
    parts = [_direct_form(e.taps.ravel(), np.ones(1)) if isinstance(e, Fir) else e for e in flat]
    A, B, C, D = (block_diag(*(getattr(part, name) for part in parts)) for name in "ABCD")
    spread, gather = np.tile(np.eye(m), (p, 1)), np.repeat(np.eye(p), m, axis=1)
    return System(A, B @ spread, gather @ C, gather @ D @ spread)
