"""The published vectors. They were computed from the words of docs/reference/protocol.md, without the SDK."""

import json
import math

import pytest

from dpfilter_sdk import Study, noise_multiplier
from dpfilter_sdk.mechanisms import lasting, masking, mechanism_for, noise
from dpfilter_sdk.study.calibration import grid_exponent
from rigs.site import command
from support import ROOT

VECTORS = json.loads((ROOT / "proto" / "test-vectors.json").read_text())


def each(name):
    return pytest.mark.parametrize("vector", VECTORS[name])


@each("fingerprints")
def test_fingerprints_and_that_explain_prints_them(vector, tmp_path):
    assert Study.loads(vector["study"]).fingerprint(vector["model"]).hex() == vector["fingerprint"]
    (path := tmp_path / "study.toml").write_text(vector["study"], "utf-8")
    told = json.loads(command("explain", path, "--json"))
    assert told["fingerprint"] == {vector["model"]: vector["fingerprint"]}


@each("sigmas")
def test_sigmas(vector):
    multiplier = noise_multiplier(vector["epsilon"], vector["delta"], vector["calibration"])
    sigma = multiplier * vector["sensitivity"]
    assert vector["sigma"] <= sigma <= vector["sigma"] * (1 + 2e-10)
    assert grid_exponent(sigma) == vector["exponent"]


@each("roundings")
def test_roundings(vector):
    digits = iter([vector["sign"] > 0, *vector["digits"]])
    terms = vector["reading"], vector["sigma"], vector["exponent"], vector["k"]
    assert noise._round_sum(*terms, [], digits.__next__) == int(vector["result"])
    assert list(digits) == vector["digits"][vector["digits_needed"] :]


@each("samples")
def test_samples(vector, monkeypatch):
    digits = iter(vector["digits"])
    monkeypatch.setattr(noise, "_digits", lambda: digits.__next__)
    result = getattr(noise, vector["noise"])(vector["reading"], vector["scale"], vector["exponent"])
    assert result == int(vector["result"]) and not list(digits)


@each("lasting_reports")
def test_lasting_reports(vector, monkeypatch):
    mechanism, memories = mechanism_for(Study.loads(vector["study"]), "home"), {}
    assert (mechanism.exponent, mechanism.fine_exponent) == (vector["exponent"], vector["fine_exponent"])
    assert (mechanism.sigma, mechanism.tau) == pytest.approx((vector["sigma"], vector["tau"]))
    mechanism.sigma, mechanism.tau = vector["sigma"], vector["tau"]
    digits = iter([digit for given in vector["reports"] for digit in given["digits"]])
    monkeypatch.setattr(noise, "_digits", lambda: digits.__next__)
    for given in vector["reports"]:
        place, reading = (
            mechanism.place(given["step"]),
            [math.nan if y is None else y for y in given["reading"]],
        )
        (report,), memories[place] = mechanism.release(given["step"], reading, memories.get(place, b""), 0)
        assert list(map(str, lasting.unpack(memories[place], len(reading)))) == given["lasting"]
        assert list(map(str, report.values)) == given["values"]
    assert not list(digits)


@each("masked_reports")
def test_masked_reports(vector):
    study, key, step = Study.loads(vector["study"]), bytes.fromhex(vector["key"]), vector["step"]
    (masks,) = masking.masks([key], study.fingerprint(), step, len(vector["reading"])).tolist()
    mechanism = mechanism_for(study, study.model_name(), mask_key=key)
    (report,), _ = mechanism.release(step, vector["reading"], b"", 0)
    assert mechanism.exponent == vector["exponent"] and list(map(str, masks)) == vector["masks"]
    assert list(map(str, report.values)) == vector["values"]
