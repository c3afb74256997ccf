"""What the guarantee of a fleet study covers, in plain words."""

from dpfilter_sdk import Study
from dpfilter_sdk.study.values import Model, own_rho

from ..base import Claims

# (size in units of rho, steps): the promise itself, then changes that are larger or last longer.
CHANGES = ((1, 1), (0.1, 100), (2, 1), (10, 1), (1, 10), (1, 100), (1, 10_000))
VISIBLE = (
    "A larger, a lasting or a repeated change. A constant offset is hidden less with every step, "
    "so many steps together can place you more closely than rho.",
    "That you take part, when you report or fall silent, and your network address.",
    "Which readings are missing, your model, and your own rho.",
)
TWO_SERVERS = (
    "One of two servers must be honest. The aggregator sees masked readings and a noisy sum. "
    "The helper holds the mask keys, sees who reported, and sees no report.",
    "If the two collude, they see your true readings, which noise on the device never allows. "
    "So does a helper that gets the aggregator's reports, logs or backups.",
    "The device keeps its mask key. With that key, its reports give away its readings.",
)
WITHOUT_PROOFS = "A lying device can distort the sum without being seen."
WITH_PROOFS = (
    "Each report proves that its readings lie within the bounds, and the proof shows nothing else. "
    "A device that lies within the bounds is not seen, and has one participant's weight."
)


def of_model(study: Study, name: str, rho: float | None) -> Claims:
    model = study.models[name]
    size, whose = own_rho(rho, model.rho), f" (model {name})" if len(study.models) > 1 else ""
    return Claims(size, _hidden_changes(model, size, whose), _unprotected_states(model, whose), CHANGES)


def _covered(model: Model) -> list[str]:
    """A state that no reading sees adds nothing to sigma, and shows only through the states it moves."""
    seen = [state for state, column in zip(model.states, model.C.T, strict=True) if column.any()]
    return [state for state in model.protect if state in seen]


def _hidden_changes(model: Model, rho: float, whose: str) -> list[str]:
    """The claim about states rests on the study's C, so the claim about readings goes with it."""
    covered = _covered(model)
    alone = ", if the other states stay as they were" if 0 < len(covered) < len(model.states) else ""
    lines = [
        f"A change in {' and '.join(covered or model.readings)}{whose} of up to {rho:g} for one step, "
        f"or {rho / 10:g} for 100 steps{alone}. Rho = {rho:g} bounds the root of its summed squares over "
        "the whole stream, including all that it changes later."
    ]
    if covered:
        lines.append(
            f"In the readings' own unit, a change of up to {model.gain * rho:g} for one step in the measured "
            f"{' and '.join(model.readings)}{whose}"
            f"{', as the root of their summed squares' * (len(model.readings) > 1)}. "
            "This holds even if the study's model is wrong."
        )
    return lines


def _unprotected_states(model: Model, whose: str) -> list[str]:
    covered = _covered(model)
    others = [state for state in model.states if state not in covered]
    if not (covered and others):
        return []
    return [
        f"Changes in {' and '.join(others)}{whose}, also those that go with a change in "
        f"{' and '.join(covered)}: the noise is not sized for them."
    ]
