"""Making one study from another."""

import tomllib
from collections.abc import Mapping
from typing import Any

import tomli_w

from dpfilter_sdk import Study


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
