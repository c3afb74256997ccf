"""What the guarantee of a fleet study covers, in plain words."""

import math

import numpy as np

from dpfilter.estimation.readout import readout
from dpfilter.text.durations import spoken
from dpfilter.text.rounding import rounded_down
from dpfilter_sdk import InputError, Study
from dpfilter_sdk.study.fixed_point import fixed_point
from dpfilter_sdk.study.values import Model, own_rho

from .. import spans
from ..base import Claims, Pattern

# (size in units of rho, steps): the promise itself, then changes that are larger or last longer.
CHANGES = ((1, 1), (0.1, 100), (2, 1), (10, 1), (1, 10), (1, 100), (1, 10_000))
TIMES = (0.01, 0.1, 1, 10)  # rho, in each reading
FOR_EVER = "for ever"
VISIBLE = (
    "That you take part, when you report or fall silent, and your network address.",
    "Which readings are missing, your model, and your own rho.",
)
GROUP = (
    "Your group, if you have one. The operator knows it, and publishes each group's estimate. "
    "That of a small group says nearly as much about you as the operator can learn."
)
TWO_SERVERS = (
    "One of two servers must be honest. The aggregator sees masked readings and a noisy sum. "
    "The helper holds the mask keys, sees who reported, and sees no report.",
    "If the two collude, they see your true readings, which noise on the device never allows. "
    "So does a helper that gets the aggregator's reports, logs or backups.",
    "The device keeps its mask key. With that key, its reports give away its readings.",
)
MASKED_OBSERVER = "With one server honest, in the worst case the other"
MASKED_LEARNED = (
    "Ordinarily the operator sees only noisy sums over many participants, and cannot tell your share from "
    "theirs. The worst case is that it knows all the others' readings, or that a sum holds you alone: "
    "in a group of one, or because a dishonest aggregator fills it with made-up participants. "
    "The other server's noise remains."
)
WITHOUT_PROOFS = "A lying device can distort the sum without being seen."
WITH_PROOFS = (
    "Each report proves that its readings lie within the bounds, and the proof shows nothing else. "
    "A device that lies within the bounds is not seen, and has one participant's weight."
)


def of_model(study: Study, name: str, rho: float | None) -> Claims:
    model, unit = study.models[name], reading_unit(study, name)
    size, helper = own_rho(rho, model.rho), study.helper
    rho_unit = unit if hides_readings(model) else ""
    patterns = [
        Pattern(f"for {spoken(seconds)}", steps, None, size / math.sqrt(steps))
        for seconds, steps in spans.spans((0, *spans.CHANGES), study.period)
    ]
    # A server knows its own noise, so only the other's counts.
    sigma = fixed_point(study, name).sigma if helper else study.sigma(name, rho)
    return Claims(
        rho=size,
        hidden=_hidden_changes(study, name, patterns, unit, rho_unit),
        visible=[*_unprotected_states(model, whose(study, name)), _long_changes(study, name)],
        changes=CHANGES,
        unit=unit,
        rho_unit=rho_unit,
        sizes=[size * times for times in TIMES],
        patterns=[*patterns, Pattern(FOR_EVER, None, None, 0.0)],
        averages=spans.averages(
            study.period, lambda steps: sigma / math.sqrt(steps), helper.horizon if helper else None
        ),
    )


def hides_readings(model: Model) -> bool:
    """Whether rho is about the readings themselves, as in a study without matrices."""
    return np.array_equal(model.CS, np.eye(len(model.readings)))


def reading_unit(study: Study, name: str) -> str:
    """A study gives the unit of its estimate. That is the readings' only if it estimates each as it is."""
    M = readout(study, name)
    if M is None:
        return ""
    estimated = (any(np.allclose(row, each, 0, 1e-9) for row in M) for each in np.eye(M.shape[1]))
    return study.unit if all(estimated) else ""


def check_same_words(old: Study, new: Study, name: str) -> None:
    """Refuse to rename the readings or their unit. A promise without a unit may be given one.

    States belong to the model and may be renamed: the claim about the readings goes with any about them.
    """
    check_same_unit(reading_unit(old, name), reading_unit(new, name))
    if (promised := old.readings(name)) != (given := new.readings(name)):
        raise InputError(
            f"the names in models.{name}.readings are part of the promise to participants, so they stay "
            f"{list(promised)!r} and cannot become {list(given)!r}; that needs a new study"
        )


def check_same_unit(promised: str, given: str) -> None:
    if promised and given != promised:
        change = f"become {given!r}" if given else "be dropped, or pass to an estimate of something else"
        raise InputError(
            f"the readings' unit is part of the promise to participants, so it stays {promised!r} and cannot "
            f"{change}; that needs a new study"
        )


def whose(study: Study, name: str) -> str:
    return f" (model {name})" if len(study.model_names) > 1 else ""


def _covered(model: Model) -> list[str]:
    """A state that no reading sees adds nothing to sigma, and shows only through the states it moves."""
    seen = [state for state, column in zip(model.states, model.C.T, strict=True) if column.any()]
    return [state for state in model.protect if state in seen]


def _hidden_changes(study: Study, name: str, patterns: list[Pattern], unit: str, rho_unit: str) -> list[str]:
    """The claim about states rests on the study's C, so the claim about readings goes with it."""
    model, rho, owner = study.models[name], patterns[0].hidden, whose(study, name)
    covered = _covered(model)
    alone = ", if the other states stay as they were" if 0 < len(covered) < len(model.states) else ""
    longer = "".join(
        f", or {rounded_down(each.hidden, rho_unit, 3)} in each {each.when}" for each in patterns[1:3]
    )
    lines = [
        f"A change in {' and '.join(covered or model.readings)}{owner} of up to "
        f"{rounded_down(rho, rho_unit)} in one reading ({spoken(study.period)}){longer}{alone}. "
        "It may be a rise or a fall. For a change of another shape, square it in each step, also in those "
        "that it affects later, and add up the squares. It is hidden if the root of that sum is at most "
        f"rho = {rounded_down(rho, rho_unit)}."
    ]
    if (count := len(covered or model.readings)) > 1:
        lines[0] += (
            f" Every amount given here is for a change in just one of these {count}. If all change alike, "
            f"it is {rounded_down(count**-0.5, digits=3)} times that amount in each."
        )
    if covered:
        lines.append(
            f"In the readings' own unit, a change of up to {rounded_down(model.gain * rho, unit)} "
            f"in one reading of the measured {' and '.join(model.readings)}{owner}"
            f"{', as the root of their summed squares' * (len(model.readings) > 1)}. "
            "This holds even if the study's model is wrong."
        )
    return lines


def _long_changes(study: Study, name: str) -> str:
    owner = whose(study, name) if any(model.lasting for model in study.models.values()) else ""
    return (
        f"A larger, a lasting or a repeated change{owner}, such as a long absence. A constant offset or a "
        "daily routine is hidden less with every reading, so many readings together can place you more "
        "closely than rho."
    )


def _unprotected_states(model: Model, owner: str) -> list[str]:
    covered = _covered(model)
    others = [state for state in model.states if state not in covered]
    if not (covered and others):
        return []
    return [
        f"Changes in {' and '.join(others)}{owner}, also those that go with a change in "
        f"{' and '.join(covered)}: the noise is not sized for them."
    ]
