"""Our SQL runs on the oldest SQLite that we accept."""

import ast
import re
import sqlite3
from pathlib import Path

import pytest

import dpfilter
import dpfilter_sdk
from dpfilter.server.log.backends.sqlite import SqliteLog
from dpfilter_sdk import Participant, StateError
from rigs.site import Site, command, level

# What SQLite gained after 3.24, with the version. JSON and mathematics are optional until later.
TOO_NEW = {
    r"\bOVER\s*\(|\bRENAME COLUMN\b": "3.25",
    r"\bVACUUM INTO\b": "3.27",
    r"\bNULLS (FIRST|LAST)\b|\bFILTER\s*\(": "3.30",
    r"\bGENERATED ALWAYS\b": "3.31",
    r"\biif\(": "3.32",
    r"\bsqlite_schema\b|\bUPDATE \w+ SET [^(;]*\bFROM\b": "3.33",
    r"\bsubstring\(": "3.34",
    r"\bON CONFLICT\s+DO UPDATE|\bRETURNING\b|\bDROP COLUMN\b|\bMATERIALIZED\b": "3.35",
    r"\b(ceil|floor|pow|sqrt|ln|exp|sign)\(": "3.35",
    r"\bSTRICT\b": "3.37",
    r"\bjson\w*\(|->|\b(unixepoch|format)\(": "3.38",
    r"\b(RIGHT|FULL) (OUTER )?JOIN\b|\bDISTINCT FROM\b": "3.39",
    r"\b(unhex|octet_length|concat|string_agg)\(": "3.41",
}
SQL = re.compile(r"\b(SELECT|INSERT|UPDATE|DELETE|CREATE|ALTER|PRAGMA|VACUUM|WHERE|ORDER BY)\b")


def test_no_statement_uses_what_a_later_sqlite_added():
    statements = [
        (path.name, node.value)
        for package in (dpfilter, dpfilter_sdk)
        for path in Path(package.__file__).parent.rglob("*.py")
        if SQL.search(text := path.read_text())
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and SQL.search(node.value)
    ]
    assert len(statements) > 50
    assert not [(*each, TOO_NEW[new]) for each in statements for new in TOO_NEW if re.search(new, each[1])]


def test_an_older_sqlite_is_refused_at_the_start(tmp_path, monkeypatch, capsys):
    with Site(tmp_path) as site:
        pass
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 23, 1))
    for start in (
        lambda: SqliteLog(site.folder.log_file),
        lambda: Participant(level(), site.folder.invite_file, tmp_path / "state"),
    ):
        with pytest.raises(StateError, match=r"needs SQLite 3\.24 or later"):
            start()
    command("export", site.folder.path, status=2)
    assert "needs SQLite 3.24" in capsys.readouterr().err
