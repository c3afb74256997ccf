"""Writing the text of a study, and making one study from another."""

import textwrap
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

import tomli_w

from dpfilter_sdk import Study

GUARANTEE = (
    "With a hidden change, the probability of anything an observer might see is at most e^epsilon times its "
    "probability without it, plus delta."
)


def document(study: Study) -> dict[str, Any]:
    return tomllib.loads(study.text.removeprefix("\ufeff"))


def edited_text(study: Study, **tables: Mapping[str, Any] | None) -> str:
    """The study's text, without its comments, with these keys set in each table. None removes a table."""
    new = document(study)
    for name, keys in tables.items():
        new[name] = keys and new.get(name, {}) | dict(keys)
    return tomli_w.dumps({name: value for name, value in new.items() if value is not None})


def edited(study: Study, **tables: Mapping[str, Any] | None) -> Study:
    return Study.loads(edited_text(study, **tables))


def comment(text: str) -> list[str]:
    return textwrap.wrap(text, 108, initial_indent="# ", subsequent_indent="# ")


def toml_string(text: str) -> str:
    return tomli_w.dumps({"key": text}).removeprefix("key = ").rstrip("\n")


def toml_strings(texts: Iterable[str]) -> str:
    items = list(map(toml_string, texts))
    if sum(len(item) + 2 for item in items) < 95:
        return f"[{', '.join(items)}]"
    rows = (", ".join(items[i : i + 6]) for i in range(0, len(items), 6))
    return "[\n" + "".join(f"    {row},\n" for row in rows) + "]"


def with_helper(study: Study, helper: Mapping[str, Any]) -> Study:
    """The study as a masked one, with these keys in its `[helper]` table."""
    return edited(study, privacy={"trust": "masked"}, helper=helper)
