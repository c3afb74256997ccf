"""Damaged aggregator.toml and helper.toml files raise only the project's own errors, in one line.

DPFILTER_FUZZ multiplies the number of examples.
"""

import os
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.deployment.settings import Settings
from dpfilter.server.helper.daemon import HelperFolder
from dpfilter_sdk import InputError
from rigs.site import level

fuzz = settings(
    max_examples=round(150 * float(os.environ.get("DPFILTER_FUZZ", "1"))),
    suppress_health_check=[HealthCheck.too_slow],
)

ODD = [
    *("nan", "-inf", "-0.0", "1e999", "1e-999", "true", "1979-05-27T07:32:00Z", "07:32:00", "[]", "{}"),
    *("9" * 400, "9" * 5000, "[" * 2000 + "]" * 2000, '"' + "x" * 5000 + '"'),
    *('""', r'"\u0000"', r'"a\nb"', r'"\ud800"', '"[::1]:1"', '"h:99999"', '"h:٣"', '":1"', '"[:]:0"', '"/"'),
]
values = st.recursive(
    st.sampled_from(ODD)
    | st.integers().map(str)
    | st.floats().map(str)
    | st.text(max_size=12).map(lambda text: '"' + "".join(f"\\U{ord(c):08x}" for c in text) + '"'),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | inner.map(lambda item: f"{{a = {item}}}")
    ),
    max_leaves=4,
)


@st.composite
def damaged(draw, text):
    """The file with a few values, lines or bytes changed, in one of the encodings that editors use."""
    lines = [line for line in text.splitlines() if line and not line.startswith("#")]
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(lines) - 1))
        key = re.search(r"\w*", lines[at].lstrip("["))[0]
        lines[at] = draw(
            values.map(f"{key} = ".__add__)
            | st.sampled_from(["", f"[{key}]", f"[[{key}]]", f"{key}.x = 1", *lines[:3]])
        )
    raw = "\n".join(lines).encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    if draw(st.integers(0, 4)) == 4:
        at = draw(st.integers(0, len(raw)))
        raw = raw[:at] + draw(st.binary(max_size=4)) + raw[at + draw(st.integers(0, 40)) :]
    return raw


def read_or_refuse(path, raw, read):
    path.write_bytes(raw)
    try:
        return read()
    except InputError as error:
        assert path.name in str(error) and len(str(error).splitlines()) == 1
        return None


@pytest.fixture(scope="module")
def aggregator(tmp_path_factory):
    path = Folder.create(tmp_path_factory.mktemp("fuzz") / "a", level(), tls=False).settings_file
    text = re.sub("[0-9a-f]{12,}", "0a" * 6, path.read_text())  # the same examples in every run
    return path, text + 'replicas = 1\nca = "ca.pem"\ncredentials = "c"\nuser = "u"\npassword = "p"\n'


@pytest.fixture(scope="module")
def helper(tmp_path_factory):
    folder = HelperFolder(tmp_path_factory.mktemp("fuzz") / "h")
    folder.create()
    return folder, re.sub("[0-9a-f]{64}", "0a" * 32, folder.settings_file.read_text())


@fuzz
@given(data=st.data())
def test_the_aggregators_settings(aggregator, data):
    path, text = aggregator
    if found := read_or_refuse(path, data.draw(damaged(text)), lambda: Settings.load(path)):
        assert 0 <= found.grace <= 1e9 and found.limits.participants >= 1
        for name in (found.nats.ca, found.nats.credentials):
            os.path.realpath(name)  # a name that the system can look up


@fuzz
@given(data=st.data())
def test_the_helpers_settings(helper, data):
    folder, text = helper
    if found := read_or_refuse(folder.settings_file, data.draw(damaged(text)), folder.settings):
        *texts, limits = found
        assert all(isinstance(each, str) for each in texts) and limits.min_list_size >= 1


def test_every_odd_value_under_every_key(aggregator, helper):
    for path, text, read in (
        (*aggregator, lambda: Settings.load(aggregator[0])),
        (helper[0].settings_file, helper[1], helper[0].settings),
    ):
        assert read_or_refuse(path, text.encode(), read)
        for line in re.findall(r"^\w+ = .*", text, re.MULTILINE):
            for value in ODD:
                read_or_refuse(path, text.replace(line, f"{line.split()[0]} = {value}").encode(), read)


def test_a_number_too_long_to_print(helper):
    folder, text = helper
    raw = text.replace("format = 2", "format = 0x" + "f" * 5000).encode()
    assert read_or_refuse(folder.settings_file, raw, folder.settings) is None
