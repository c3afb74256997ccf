"""What a study with proofs fixes: its table, its grid and its headroom."""

import math
import subprocess
import sys
import tomllib

import numpy as np
import pytest

from dpfilter.kinds.fleet.noise import masked_sum
from dpfilter.proofs import field
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.helper.lists import Lists
from dpfilter.server.helper.proved import LeaderShares, helper_answer
from dpfilter_sdk import Study, StudyError
from dpfilter_sdk.mechanisms.proved import ProofTerms, proof_size
from dpfilter_sdk.study.fingerprint import device_differences
from dpfilter_sdk.study.fixed_point import fixed_point
from rigs.masked import proof_of
from rigs.site import LEVEL, command, level, with_helper

TABLE = {"address": "127.0.0.1:1", "public_key": "09" * 32, "verification_key_sha256": "0a" * 32}


def test_a_new_helpers_table_has_proofs_and_can_be_appended_to_a_study_of_either_format(tmp_path):
    text = LEVEL.replace("[estimate]", 'trust = "masked"\n[estimate]')
    table = command("helper", "init", tmp_path / "new")
    old = command("helper", "init", tmp_path / "old", "--no-proofs")
    assert Study.loads(text + table).helper.proofs
    assert Study.loads(text.replace("format = 1", "format = 2") + table).helper.proofs
    assert not Study.loads(text + old).helper.proofs
    assert set(tomllib.loads(old)["helper"]) == {"address", "public_key", "ca"}
    with pytest.raises(StudyError, match="64 hex digits"):
        with_helper(level(), TABLE, verification_key_sha256="")
    ours, other = with_helper(level(), TABLE), with_helper(level(), TABLE, verification_key_sha256="0b" * 32)
    assert ours.fingerprint() != other.fingerprint()
    assert device_differences(ours, other, "tank") == ["helper.verification_key_sha256"]


def test_a_device_without_the_extra_is_told_at_construction(tmp_path):
    folder = Folder.create(
        tmp_path / "aggregator", with_helper(level(), TABLE), ["127.0.0.1:0"], helper_token="t"
    )
    code = "import sys; sys.modules['Crypto'] = None; import dpfilter_sdk as d; d.Participant(*sys.argv[1:])"
    arguments = [sys.executable, "-c", code, folder.study_file, folder.invite_file, tmp_path / "state"]
    said = subprocess.run(arguments, capture_output=True, text=True, check=False).stderr
    assert said.endswith("InputError: proofs need the `proofs` extra: pip install 'dpfilter-sdk[proofs]'\n")


def exact_sum(study, readings, copies=1):
    """What the servers would open, with no noise, if each of these reports had so many copies."""
    terms, key, none = ProofTerms(study, "tank"), bytes(32), np.zeros((1, 1), int)
    proofs = np.array([list(proof_of(study, key, 0, [y])) for y in readings], np.uint8)
    ours, lists = LeaderShares(terms, key, proofs), Lists(np.array([len(readings)]))
    accepted, theirs = helper_answer(terms, key, 0, [key] * len(readings), ours.queries, lists, none)
    word = field.from_signed(ours.open(lists, accepted, none, theirs))
    assert accepted.all()
    total = field.to_signed(field.multiply(word, np.array([copies], np.uint64))).item()
    return math.ldexp(total, fixed_point(study, "tank").exponent)


class NoNoise:
    standard_normal = staticmethod(np.zeros)


@pytest.mark.parametrize(("bound", "size"), [(1e-9, 56), (10, 760), (100, 776), (1000, 776), (1100, 1328)])
def test_the_grid_keeps_a_proof_short_is_paid_for_and_is_the_simulated_one(bound, size):
    planned = level(("[[-100, 100]]", f"[[{-bound / 3}, {bound * 5 / 3}]]"))
    study = with_helper(planned, TABLE)
    point, readings = fixed_point(study, "tank"), [-1e300, 1e300, bound / 7, -bound / 9]
    assert proof_size(study, "tank") == size and fixed_point(planned, "tank") == point
    rounding = math.ldexp(math.sqrt(study.helper.horizon), point.exponent)
    assert point.sigma == pytest.approx(study.multiplier * (0.25 + rounding)) and rounding <= 0.25 / 64
    assert exact_sum(study, readings) == masked_sum(planned, "tank", np.array(readings)[:, None], NoNoise)[0]


def test_the_largest_fleet_at_its_bounds_fits_in_the_field():
    def study(bound):
        return with_helper(level(("[[-100, 100]]", f"[[-{bound!r}, {bound!r}]]")), TABLE)

    fits, too_wide = 1e4, 1e9
    for _ in range(60):
        try:
            study(middle := (fits + too_wide) / 2)
            fits = middle
        except StudyError:
            too_wide = middle
    widest = study(fits)
    point, size = fixed_point(widest, "tank"), widest.helper.max_participants
    for sign in (1, -1):
        total = exact_sum(widest, [sign * 1e300], size)
        assert total == pytest.approx(sign * size * fits)
        assert 0.99 * 2**63 < math.ldexp(abs(total) + 60 * point.sigma, -point.exponent) < 2**63 - 2**31
