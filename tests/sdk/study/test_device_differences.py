"""Naming the keys in which two studies differ for a device."""

import pytest

from dpfilter_sdk import Study
from dpfilter_sdk.study.fingerprint import device_differences
from rigs.site import level, with_helper

HEAD = 'format = 1\nname = "e"\nperiod = 1\n[privacy]\nepsilon = 1\ndelta = 1e-5\n[estimate]\nnames = ["n"]\n'


def events(table):
    return Study.loads(f"{HEAD}[events]\n{table}")


def masked(**more):
    return with_helper(level(), {"address": "localhost:1", "public_key": "11" * 32}, **more)


def protected(C):
    return level(("C = [[1]]", f'C = [[{C}]]\nprotect = ["level"]'))


@pytest.mark.parametrize(
    ("old", "new", "keys"),
    [
        (level(), level(("A = [[0.9]]", "A = [[0.5]]"), ("C = [[1]]", "C = [[2]]")), []),
        (level(), level(('name = "level"', 'name = "b"'), ("-100", "-99")), ["name", "models.tank.bounds"]),
        (level(), level(("1e-5", "1e-6"), ("0.25", "1")), ["privacy.delta", "models.tank.rho"]),
        (level(), protected(1), []),
        (level(), protected(2), ["models.tank.protect"]),
        (protected(1), protected(2), ["models.tank.C"]),
        (masked(), masked(horizon=9), ["helper.horizon"]),
        (masked(), masked(address="localhost:2"), []),
        (events("moving_average = 3"), events("moving_average = 300"), ["events.moving_average"]),
        (
            events("filter.b = [1, 2]"),
            events("filter.b = [1, 3]\nrho = 2"),
            ["events.rho", "events.filter.b"],
        ),
        (events("running_count = 9"), events("running_count = 8"), ["events.running_count"]),
    ],
)
def test_keys_are_named_exactly_when_the_fingerprints_differ(old, new, keys):
    assert device_differences(old, new, old.model_name()) == keys
    assert (old.fingerprint() != new.fingerprint()) == bool(keys)


def test_a_model_that_one_study_lacks_is_named():
    assert device_differences(level(), level(("models.tank", "models.vat")), "tank") == ["models.tank"]
    assert device_differences(level(), events("running_count = 9"), "tank") == ["events"]
