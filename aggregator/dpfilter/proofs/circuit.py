"""The servers' side of the proof in `dpfilter_sdk.proofs.circuit`. Each column is one report.

Querying is linear, so the servers' results on their shares add up to the result on the whole: a verifier
of three elements. They are a random combination of the gadget's outputs on the bits, f(t) and g(t).
"""

import numpy as np

from dpfilter_sdk.aliases import Flags
from dpfilter_sdk.proofs.circuit import Circuit

from . import field
from .field import Elements

VERIFIER_LENGTH = 3


def query_length(circuit: Circuit) -> int:
    """The randomness of a query: a coefficient for each output, if there are several, and then t."""
    return circuit.bits + 1 if circuit.bits > 1 else 1


def query(circuit: Circuit, encoded: Elements, proof: Elements, randomness: Elements) -> Elements:
    """A share of the verifier, from shares of the bits and of the proof."""
    wire, gadget = np.concatenate([proof[:1], encoded]), proof[1:]
    coefficients, points = randomness[:-1], randomness[-1]
    outputs = gadget[2::2][: circuit.bits]  # g at the nodes where f is a bit
    return np.stack(
        [
            field.total(field.multiply(coefficients, outputs) if circuit.bits > 1 else outputs),
            field.interpolate(circuit.wire_nodes, wire, points),
            field.interpolate(circuit.gadget_nodes, gadget, points),
        ]
    )


def is_safe_query(circuit: Circuit, randomness: Elements) -> Flags:
    """Whether t is off the wire's nodes. At one of them, the wire seed would not hide f(t)."""
    return np.asarray((randomness[-1] != field.column(circuit.wire_nodes)).all(axis=0))


def decide(verifier: Elements) -> Flags:
    """Whether the outputs vanish and g(t) = f(t)^2 - f(t)."""
    output, wire, gadget = verifier
    return np.asarray((output == 0) & (field.subtract(field.multiply(wire, wire), wire) == gadget))


def truncate(circuit: Circuit, encoded: Elements) -> Elements:
    """A share of the measurement, from a share of its bits."""
    return field.total(field.multiply(encoded, field.column(circuit.weights)))
