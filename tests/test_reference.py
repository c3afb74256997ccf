"""The reference has everything that the code offers, and nothing else."""

import ast
import inspect
import re
import shlex
from collections import defaultdict
from importlib import import_module

import pytest

from compatibility.served import served
from compatibility.surface import PROTOS, commands, options, public_names
from dpfilter.cli.main import COMMANDS, make_parser
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.helper.daemon import HelperFolder
from dpfilter_sdk import Study
from dpfilter_sdk.toml_file import Table
from dpfilter_sdk.transport.invite import Invite
from reference_pages import PAGES, REFERENCE, Docstring, arguments, attributes, is_error, methods
from rigs.site import level, with_helper
from support import ROOT, STUDIES


def read(name):
    return (REFERENCE / name).read_text(encoding="utf-8")


def section(name, heading):
    return re.search(rf"^## `?{heading}`?\n(.*?)(?=^## |\Z)", read(name), re.DOTALL | re.MULTILINE)[1]


def rows(text, header):
    """The cells of each row, in the tables whose first column has this header."""
    tables = re.findall(rf"^\| {header} \|.*\n\|---.*\n((?:\|.*\n)+)", text, re.MULTILINE)
    return [[cell.strip() for cell in line.split("|")[1:-1]] for each in tables for line in each.splitlines()]


def code(cell):
    return re.findall(r"`([^`]+)`", cell)


@pytest.mark.parametrize("name", PAGES)
def test_the_generated_pages_are_up_to_date(name):
    is_current = read(name) == PAGES[name]()
    assert is_current, "run `make reference`"


def test_every_command_and_option_has_help():
    silent = [name for name, parser, _ in commands() if not parser.description]
    for name, parser, _ in commands():
        silent += [f"{name} {action.dest}" for action in options(parser) if not action.help]
        assert parser.format_help()  # a stray % fails only here
    assert not silent


def test_every_command_has_an_example_that_its_parser_takes():
    whole = make_parser(COMMANDS)
    epilogs = {name: parser.epilog for name, parser, _ in commands()}
    for name in COMMANDS:
        title, *examples = epilogs[f"dpfilter {name}"].replace("\\\n", "").splitlines()
        assert title.startswith("example") and examples
        for line in examples:
            assert whole.parse_args(shlex.split(line.partition(">")[0])[1:]).command == name


def test_docstrings_say_what_each_argument_and_field_means():
    silent = set()

    def check(name, value):
        if not Docstring.of(value).text.strip():
            silent.add(name)
        if is_error(value):
            return
        told = arguments(value) | (attributes(value) if inspect.isclass(value) else {})
        silent.update(f"{name}: {key}" for key, meaning in told.items() if not meaning)
        gone = set(Docstring.of(value).entries("Args")) - set(arguments(value))
        silent.update(f"{name}: {key} is no argument" for key in gone)
        for member, method in (methods(value) if inspect.isclass(value) else {}).items():
            check(f"{name}.{member}", method)

    for _, name, value in public_names():
        check(name, value)
    assert not silent, "\n".join(sorted(silent))


def documented_keys(text):
    """Dotted keys. A row such as **`[limits]`** names the table of the rows below it."""
    keys, prefix = set(), ""
    for first, meaning, _ in rows(text, "key"):
        if first.startswith("**"):
            prefix = code(first)[0].strip("[]") + "."
            keys |= {prefix.partition(".")[0], prefix[:-1]} - {"models.NAME"}
        elif meaning:
            keys.update(prefix + key for key in code(first))
    return keys


def test_every_key_of_every_file_is_described(tmp_path, monkeypatch):
    folder, helper = Folder.create(tmp_path / "a", level(), ["127.0.0.1:0"]), HelperFolder(tmp_path / "h")
    masked, accepted, finish = (
        with_helper(level(), helper.create("127.0.0.1:0")),
        defaultdict(set),
        Table.finish,
    )

    def noting(table):
        """A table refuses every key that its reader did not ask for."""
        name = re.search(r"(?:(aggregator|helper|invite)\.toml)?$", table._source)[1]
        prefix = re.sub(r"^models\..*", "models.NAME.", table._prefix)
        accepted[name].update(prefix + key for key in table._known)
        finish(table)

    monkeypatch.setattr(Table, "finish", noting)
    for text in [masked.text, *(path.read_text(encoding="utf-8") for path in STUDIES.glob("*.toml"))]:
        Study.loads(text)
    assert Folder(folder.path).settings and helper.settings() and Invite.load(folder.invite_file)
    assert documented_keys(read("study-file.md")) == accepted[None]
    for name in ("aggregator", "helper", "invite"):
        assert documented_keys(section("settings.md", f"{name}.toml")) == accepted[name]


def variables_read():
    for root in (ROOT / "aggregator", ROOT / "client_sdk"):
        for path in root.rglob("*.py"):
            uses = r"(?:environ(?:\.\w+\(|\[)|getenv\()\s*(\w+|\"\w+\")|(\"\w+\") (?:not )?in os\.environ"
            for found in re.finditer(uses, path.read_text(encoding="utf-8")):
                if (name := found[1] or found[2]).startswith('"'):
                    yield ast.literal_eval(name)
                else:
                    yield getattr(import_module(".".join(path.relative_to(root).with_suffix("").parts)), name)


def test_every_environment_variable_is_described():
    described = {name for row in rows(read("settings.md"), "variable") for name in code(row[0])}
    used = set(variables_read())
    assert used <= described
    assert {name for name in described if name.startswith("DPFILTER_")} <= used


def test_every_route_parameter_and_metric_is_described():
    (routes, metrics), text = served(), read("http.md")
    assert {path: set(code(row[2])) for row in rows(text, "route") for path in code(row[0])} == routes
    assert {name for row in rows(text, "parameter") for name in code(row[0])} == set().union(*routes.values())
    assert {name: set(code(row[1])) for row in rows(text, "metric") for name in code(row[0])} == metrics


def test_every_grpc_method_is_described():
    text = read("protocol.md")
    services = [service for file in PROTOS for service in file.services_by_name.values()]
    calls = [(service.name, method.name) for service in services for method in service.methods]
    assert not [
        (service, name) for service, name in calls if not re.search(rf"`({service}\.)?{name}\b", text)
    ]
