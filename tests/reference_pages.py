"""Writes commands.md from the parsers and python.md from the docstrings. `make reference` runs it."""

import argparse
import ast
import dataclasses
import inspect
import re
import textwrap
from pathlib import Path
from typing import NamedTuple

from compatibility.surface import commands, members, options, public_names

REFERENCE = Path(__file__).parent.parent / "docs" / "reference"
WIDTH = 100

COMMANDS_TOP = """\
# Commands

<!-- `make reference` writes this page from the commands' help texts. Edit those. -->

This page has what `--help` prints for each command. [Concepts](../concepts.md) defines the terms, and
[output](output.md) describes the columns that the commands write.

Results go to stdout, and progress and warnings to stderr. `dpfilter` exits with status 0 when it succeeds,
2 on bad input or when a server does not answer, and 130 if Ctrl-C cuts it short. `dpfilter --version` prints
the version."""

PYTHON_TOP = """\
# Python

<!-- `make reference` writes this page from the docstrings. Edit those. -->

These are the public names, which keep working from one release to the next. A device needs only
`dpfilter_sdk`, and [its guide](../guides/sdk.md) shows how to use it. [Concepts](../concepts.md) defines
the terms.

In signatures, `Floats` and `Ints` are NumPy arrays, and a `FilePath` is text or a path. For any other short
name of a type, the argument's row says what to pass."""


def table(header, rows):
    lines = [header, *([cell.replace("|", "\\|") for cell in row] for row in rows)]
    top, *rest = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([top, "|---" * len(header) + "|", *rest]) if rest else ""


def page(blocks):
    return "\n\n".join(filter(None, blocks)) + "\n"


def link(heading):
    return f"[`{heading}`](#{re.sub(r'[^a-z0-9_ -]', '', heading.lower()).replace(' ', '-')})"


def session(example):
    """With the imports that it needs outside its module. The blank line ends the last output, for doctest."""
    homes = {name: package for package, name, _ in reversed([*public_names()])}
    used = sorted(homes.keys() & set(re.findall(r"(?<![.\w])(\w+)[(.]", example)))
    imports = "".join(f">>> from {homes[name]} import {name}\n" for name in used)
    return f"```pycon\n{imports}{example}\n\n```"


def prose(text, language):
    """Paragraphs as they are, and indented ones as code."""
    for paragraph in filter(None, re.split(r"\n\s*\n", (text or "").strip("\n"))):
        title, _, rest = paragraph.partition("\n")
        if title.endswith(":") and rest.startswith(" "):
            yield title[0].upper() + title[1:]
            paragraph = rest
        if paragraph.lstrip().startswith(">>>"):
            yield session(textwrap.dedent(paragraph))
        elif paragraph.startswith(" "):
            yield f"```{language}\n{textwrap.dedent(paragraph)}\n```"
        else:
            yield paragraph


def spelling(action):
    """As it is typed, such as `--bounds LOW HIGH`."""
    value = action.metavar or ("|".join(action.choices) if action.choices else action.dest.upper())
    value = " ".join(value) if isinstance(value, tuple) else value
    value = {0: "", "?": f"[{value}]", "+": f"{value}..."}.get(action.nargs, value)
    return " ".join([*action.option_strings, value]).strip()


def with_code(text):
    """Options are marked as code, so that their two dashes stay apart."""
    return re.sub(
        r"`[^`]*`|(--[a-z][a-z-]*[a-z])", lambda found: f"`{found[1]}`" if found[1] else found[0], text
    )


def command_section(name, parser, inner):
    shown = [action for action in options(parser) if action.help != argparse.SUPPRESS]
    needed = [spelling(each) for each in sorted(shown, key=lambda a: bool(a.option_strings)) if each.required]
    usage = [name, *["ACTION ..."] * bool(inner), *needed, *["[options]"] * (len(needed) < len(shown))]
    yield f"{'###' if name.count(' ') > 1 else '##'} `{name}`"
    yield f"```text\n{' '.join(usage)}\n```"
    yield from prose(with_code(parser.description or ""), "sh")
    yield table(["action", "does"], inner)
    positional, general, *titled = parser._action_groups
    groups = [(None, None, positional._group_actions + general._group_actions)]
    for title, about, actions in groups + [(g.title, g.description, g._group_actions) for g in titled]:
        rows = [
            (f"`{spelling(each)}`", with_code((each.help or "") % {})) for each in actions if each in shown
        ]
        if title and rows:
            yield f"**{title[0].upper()}{title[1:]}.** {about or ''}".strip()
        yield table(["argument", "meaning"], rows)
    yield from prose(parser.epilog, "sh")


def commands_page():
    every = list(commands())

    def below(parent):
        return [(link(name), summary) for name, _, summary in every if name.rpartition(" ")[0] == parent]

    blocks = [COMMANDS_TOP, table(["command", "does"], below("dpfilter") + below("")[1:])]
    for name, parser, _ in every[1:]:
        blocks += command_section(name, parser, below(name))
    return page(blocks)


class Docstring(NamedTuple):
    text: str
    sections: dict[str, str]

    @classmethod
    def of(cls, value):
        """Google's style: a section is a line such as `Args:`, and the indented lines after it."""
        text = inspect.getdoc(value) or ""
        if text.startswith(f"{getattr(value, '__name__', '')}("):  # what a dataclass makes up for itself
            text = ""
        section = re.compile(
            r"^(Args|Attributes|Raises|Returns|Yields):\n((?: +.*\n?|\n(?= ))+)", re.MULTILINE
        )
        return cls(
            section.sub("", text), {title: textwrap.dedent(body) for title, body in section.findall(text)}
        )

    def entries(self, title):
        found = re.findall(r"^\**([\w.]+): +(.*(?:\n +.*)*)", self.sections.get(title, ""), re.MULTILINE)
        return {name: " ".join(meaning.split()) for name, meaning in found}


def definition(value):
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


def parameters(value):
    every = inspect.signature(value).parameters.values()
    return [each for each in every if each.name != "self" and not each.name.startswith("_")]


def signature(name, value):
    """With the types as the source spells them, which is shorter than what they expand to."""
    is_class = inspect.isclass(value)
    if is_class and dataclasses.is_dataclass(value):
        bodies = [definition(base).body for base in value.__mro__[::-1] if dataclasses.is_dataclass(base)]
        types = {n.target.id: n.annotation for body in bodies for n in body if isinstance(n, ast.AnnAssign)}
    else:
        node = definition(value.__init__ if is_class else value)
        types = {each.arg: each.annotation for each in ast.walk(node.args) if isinstance(each, ast.arg)}
    parts = []
    for each in parameters(value):
        if each.kind == each.KEYWORD_ONLY and not any(part.startswith("*") for part in parts):
            parts.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        plain = isinstance(each.default, str | bytes | float | int | tuple | None)
        default = "" if each.default is each.empty else f" = {repr(each.default) if plain else '...'}"
        parts.append(f"{stars}{each.name}: {annotation(types[each.name])}{default}")
    start = f"{'class ' * is_class}{'async ' * inspect.iscoroutinefunction(value)}{name}("
    end = ")" if is_class else f") -> {annotation(node.returns)}"
    if len(line := start + ", ".join(parts) + end) > WIDTH:
        line = "\n".join([start, *(f"    {part}," for part in parts), end])
    return f"```python\n{line}\n```"


def annotation(node):
    return node.value if isinstance(getattr(node, "value", None), str) else ast.unparse(node)


def arguments(value):
    """Each argument's meaning. A class may give it for itself or its `__init__`, and a field's is its own."""
    docs = [Docstring.of(value), *([Docstring.of(value.__init__)] if inspect.isclass(value) else [])]
    told = {k: v for doc in docs for title in ("Attributes", "Args") for k, v in doc.entries(title).items()}
    return {each.name: told.get(each.name, "") for each in parameters(value)}


def attributes(kind):
    """The meaning of each field and property, and of other attributes that the docstring lists."""
    told = {k: v for base in kind.__mro__[::-1] for k, v in Docstring.of(base).entries("Attributes").items()}
    names = [name for name in members(kind) if name not in methods(kind)]
    for name in names:
        if not told.get(name):
            found = inspect.getattr_static(kind, name, None)
            is_computed = hasattr(found, "fget") or hasattr(found, "func")
            told[name] = " ".join(Docstring.of(found).text.split()) if is_computed else ""
    return told


def methods(kind):
    found = {name: getattr(kind, name, None) for name in members(kind)}
    return {name: value for name, value in found.items() if inspect.isroutine(value) and callable(value)}


def is_called_on_class(kind, member):
    return isinstance(inspect.getattr_static(kind, member), classmethod | staticmethod)


def is_error(value):
    return inspect.isclass(value) and issubclass(value, Exception)


def python_section(name, value):
    doc, named = Docstring.of(value), lambda told: [(f"`{key}`", text) for key, text in told.items()]
    if is_error(value):
        yield f"```python\nclass {name}({', '.join(base.__name__ for base in value.__bases__)})\n```"
        yield from prose(doc.text, "python")
        return
    fields = attributes(value) if inspect.isclass(value) else {}
    yield signature(name, value)
    yield from prose(doc.text, "python")
    own = {k: v for k, v in arguments(value).items() if k not in fields or v not in ("", fields[k])}
    yield table(["argument", "meaning"], named(own))
    yield table(["attribute", "meaning"], named(fields))
    for title in ("Returns", "Yields"):
        if title in doc.sections:
            yield from prose(f"**{title}:** {doc.sections[title]}", "python")
    yield table(["raises", "when"], named(doc.entries("Raises")))
    for member, method in (methods(value) if inspect.isclass(value) else {}).items():
        yield f"#### `{name}.{member}`"
        yield from python_section(f"{name}.{member}" if is_called_on_class(value, member) else member, method)


def python_page():
    every = list(public_names())
    functions = {name for _, name, value in every if not inspect.isclass(value)}
    blocks, contents, homes = [], {}, {}
    for package, name, value in every:
        if package not in contents:
            blocks.append(f"## `{package}`")
        heading = f"class {name}" if name.lower() in functions - {name} else name  # `Plan` beside `plan`
        contents.setdefault(package, []).append(link(heading))
        if homes.setdefault(value, package) == package:
            blocks += [f"### `{heading}`", *python_section(name, value)]
        else:
            blocks.append(f"{link(heading)} can be imported from here too.")
    rows = [(link(package), ", ".join(names)) for package, names in contents.items()]
    return page([PYTHON_TOP, table(["package", "has"], rows), *blocks])


PAGES = {"commands.md": commands_page, "python.md": python_page}

if __name__ == "__main__":
    for file, write in PAGES.items():
        (REFERENCE / file).write_text(write(), encoding="utf-8")
