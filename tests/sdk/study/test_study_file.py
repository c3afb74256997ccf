import tomllib

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from dpfilter_sdk import Study, StudyError
from rigs.site import LEVEL, level, with_helper
from support import STUDIES

TEXTS = [path.read_text() for path in sorted(STUDIES.glob("*.toml"))]
TEXTS.append(with_helper(level(), {"address": "127.0.0.1:1", "public_key": "09" * 32}).text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "", "format: missing; expected the line `format = 2`"),
        ("format = 1", "format = 4", "format: version 4 needs a newer"),
        ("rho = 0.25", "rho = 0.25\nrh0 = 1", "models.tank.rh0: unknown key"),
        ("rho = 0.25", "Rho = 0.25", "models.tank.rho: missing.*found 'Rho'"),
        ("rho = 0.25", "rho = 0", "models.tank.rho: expected a number"),
        ("epsilon = 1.0", "epsilon = nan", "privacy.epsilon: expected a number"),
        ("epsilon = 1.0", "epsilon = true", "privacy.epsilon: expected a number"),
        ("delta = 1e-5", 'delta = 1e-5\ntrust = "masked"', "helper: "),
        ("A = [[0.9]]", "A = [[0.9, 1]]", "models.tank.A: expected a 1 x 1 matrix"),
        ("A = [[0.9]]", "A = [[inf]]", "models.tank.A: expected finite"),
        ("P0 = [[4]]", "P0 = [[-4]]", "models.tank.P0: expected a covariance"),
        ("C = [[1]]", 'C = [[0]]\nprotect = ["level"]', "models.tank.protect: .*sigma would be zero"),
        ("C = [[1]]", 'C = [[1]]\nprotect = ["lvl"]', "models.tank.protect: .*'lvl'"),
        ("C = [[1]]", "C = [[1]]\nH = [[1]]", r"models.tank.H: needs a \[shared\]"),
        ("[[-100, 100]]", "[[100, -100]]", "models.tank.bounds: "),
        ('names = ["level"]', 'names = ["step"]', "estimate.names: "),
        ("x0 = [0]", "x0 = [0", "not valid TOML"),
        pytest.param("x0 = [0]", "x0 = " + "[" * 50_000, "nested too deeply", id="nested"),
        pytest.param("x0 = [0]", "a." * 50_000 + "a = 1", "nested too deeply", id="dotted"),
        pytest.param("x0 = [0]", "#" * 500_000, "larger than the limit", id="large"),
    ],
)
def test_errors_name_the_file_the_key_and_what_was_expected(tmp_path, old, new, message):
    (path := tmp_path / "mine.toml").write_text(LEVEL.replace(old, new))
    with pytest.raises(StudyError, match=f"mine.toml: {message}"):
        Study.load(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(tmp_path, encoding, line_end):
    clean = level(('name = "level"', 'name = "Füllstand"'))
    (path := tmp_path / "s.toml").write_bytes(clean.text.replace("\n", line_end).encode(encoding))
    assert Study.load(path).fingerprint() == clean.fingerprint()


@pytest.mark.parametrize(("name", "encoding"), [("уровень", "cp1251"), ("水箱", "gbk")])
def test_other_code_pages_get_a_message(tmp_path, name, encoding):
    (path := tmp_path / "s.toml").write_bytes(LEVEL.replace("tank", f"'{name}'").encode(encoding))
    with pytest.raises(StudyError, match="save it as UTF-8"):
        Study.load(path)


def test_choices_take_any_letter_case():
    assert level(("[estimate]", "calibration = 'Kappa'\n[estimate]")).calibration == "kappa"


def loads_or_refuses(text):
    try:
        study = Study.loads(text)
    except StudyError as error:
        assert str(error).startswith("study: ")
    else:
        assert all(0 < study.sigma(model) < 1e61 for model in study.models)
        assert all(len(study.fingerprint(model)) == 32 for model in study.model_names)


ATOMS = st.floats() | st.integers() | st.booleans() | st.text(max_size=4) | st.just(10**400)
VALUES = st.recursive(
    ATOMS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=5,
)


@settings(max_examples=400)
@given(st.sampled_from(TEXTS), VALUES, st.data())
def test_any_value_anywhere_loads_or_is_refused(text, value, data):
    node = document = tomllib.loads(text)
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not isinstance(node[key], dict | list) or data.draw(st.integers(0, 4)) == 4:
            break
        node = node[key]
    node[key] = value
    loads_or_refuses(tomli_w.dumps(document))


@settings(max_examples=200)
@given(
    st.sampled_from(TEXTS),
    st.integers(0, 1500),
    st.integers(0, 20),
    st.text("[]{}=.,\"'#\n\0-e19", max_size=5),
)
def test_any_damage_to_the_text_loads_or_is_refused(text, at, cut, insert):
    loads_or_refuses(text[:at] + insert + text[at + cut :])
