"""Whatever a study or an invite holds, reading it raises only the project's own errors."""

import copy
import math
import os
import tomllib

import pytest
import tomli_w
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dpfilter_sdk import InputError, Study, StudyError
from dpfilter_sdk.addresses import split_address
from dpfilter_sdk.mechanisms import mechanism_for
from dpfilter_sdk.mechanisms.proved import proof_size
from dpfilter_sdk.transport.channel import bearer
from dpfilter_sdk.transport.invite import Invite
from rigs.site import LEVEL, level, with_helper
from support import STUDIES

fuzz = settings(
    max_examples=50 * int(os.environ.get("DPFILTER_FUZZ", "1")), suppress_health_check=list(HealthCheck)
)
pytestmark = pytest.mark.timeout(240 * int(os.environ.get("DPFILTER_FUZZ", "1")))

EVENTS = LEVEL[: LEVEL.index("[models")] + "[events]\n"
TEXTS = [
    *(path.read_text() for path in sorted(STUDIES.glob("*.toml"))),
    LEVEL,
    with_helper(
        level(), {"address": "localhost:1", "public_key": "11" * 32}, horizon=9, max_participants=9
    ).text,
    with_helper(
        level(),
        {"address": "localhost:1", "public_key": "11" * 32, "verification_key_sha256": "22" * 32},
        horizon=9,
    ).text,
    EVENTS + "running_count = 100\nrho = 2",
    EVENTS + "mechanism = 'input-laplace'\nmoving_average = 3\ndetector = true",
    EVENTS + "filter = {b = [1, 0.5], a = [1, -0.5]}\nmean = 1\nautocorrelation = [2, 1.2]",
]
INVITE = 'format = 1\naddresses = ["localhost:1", "[::1]:2"]\ntoken = "secret"\nca = ""\ntls = true\n'

EDGES = [0, 1, -1, 2**53, 2**63, 10**400, 5e-324, 1e-300, 1e-160, 1e-50, 1e-12, 0.999, 1e6, 1e50, 9e99, -9e99]
numbers = st.sampled_from(EDGES) | st.floats() | st.floats(-2, 2) | st.integers(-3, 300)
words = st.text(max_size=8) | st.sampled_from(["masked", "kappa", "sum", "mmse", "input", "a:1", "level"])
values = st.recursive(
    numbers | words | st.booleans() | st.dates() | st.times(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=2),
    max_leaves=6,
)


def places(node):
    """Every (container, key) within a document."""
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@st.composite
def other_numbers(draw, texts):
    """The same keys and shapes, which is what gets furthest into the checks."""
    document = tomllib.loads(draw(st.sampled_from(texts)))
    found = [
        (node, key) for node, key in places(document) if type(node[key]) in (int, float) and key != "format"
    ]
    for index in draw(st.lists(st.integers(0, len(found) - 1), min_size=1, max_size=4)):
        node, key = found[index]
        node[key] = draw(numbers)
    return tomli_w.dumps(document)


@st.composite
def other_structure(draw, texts):
    document = tomllib.loads(draw(st.sampled_from(texts)))
    donors = [*places(tomllib.loads(draw(st.sampled_from(texts))))]
    for _ in range(draw(st.integers(1, 3))):
        found = list(places(document))
        node, key = found[draw(st.integers(0, len(found) - 1))]
        donor, name = donors[draw(st.integers(0, len(donors) - 1))]
        match draw(st.sampled_from(["replace", "remove", "borrow"])):
            case "replace":
                node[key] = draw(values)
            case "remove":
                del node[key]
            case _:
                node[name if isinstance(node, dict) and isinstance(name, str) else key] = copy.deepcopy(
                    donor[name]
                )
    return tomli_w.dumps(document)


@st.composite
def other_bytes(draw, texts):
    raw = draw(st.sampled_from(texts)).encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    at = draw(st.integers(0, len(raw)))
    insert = draw(
        st.binary(max_size=4) | st.sampled_from([b"[" * 2000, b"9" * 5000, b"a." * 99, b"0x" + b"f" * 5000])
    )
    return raw[:at] + insert + raw[at + draw(st.integers(0, 20)) :]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file.toml"


def check_study(load, source):
    """It is refused in one line, or a device can run it, with noise."""
    try:
        study = load(source)
    except StudyError as error:
        assert len(str(error).splitlines()) == 1
        return
    for model in study.model_names:
        assert len(study.fingerprint(model)) == 32
        mechanism, width = mechanism_for(study, model, mask_key=bytes(32)), len(study.readings(model))
        assert study.helper or 0 < mechanism.sigma < math.inf
        (report,), _ = mechanism.release(0, [1.0] * width, b"", 0)
        assert len(report.proof) == proof_size(study, model)
        assert len(report.values) == (0 if report.proof else width)
        assert all(-(2**63) <= value < 2**63 for value in report.values)


@fuzz
@given(other_numbers(TEXTS))
def test_a_study_with_any_numbers(text):
    check_study(Study.loads, text)


@fuzz
@given(other_structure(TEXTS))
def test_a_study_with_any_structure(text):
    check_study(Study.loads, text)


@fuzz
@given(raw=other_bytes(TEXTS))
def test_a_study_with_any_bytes(file, raw):
    file.write_bytes(raw)
    check_study(Study.load, file)


@fuzz
@given(raw=other_structure([INVITE]).map(str.encode) | other_bytes([INVITE]))
def test_an_invite_with_anything(file, raw):
    file.write_bytes(raw)
    try:
        invite = Invite.load(file)
    except InputError as error:
        assert len(str(error).splitlines()) == 1
        return
    assert invite.addresses and all(0 <= split_address(each)[1] < 2**16 for each in invite.addresses)
    ((_, header),) = bearer(invite.token)
    assert header.isascii() and header.isprintable()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("rho = 0.25", "rho = 0x" + "f" * 5000),
        ("P0 = [[4]]", "P0 = " + "[" * 400 + "]" * 400),
    ],
    ids=["a number too long to print", "deep lists"],
)
def test_rare_inputs_that_are_refused(old, new):
    with pytest.raises(StudyError):
        level((old, new))
