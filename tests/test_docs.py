import doctest
import re
import subprocess
import sys

import pytest

from dpfilter.server.deployment.folder import Folder
from rigs.processes import Server
from rigs.shell import blocks, run_in_bash
from rigs.site import export
from support import ROOT, example

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if ">>>" in page.read_text()], ids=lambda page: page.name
)
def test_snippets_run_as_shown(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    result = doctest.testfile(str(page), module_relative=False, optionflags=doctest.ELLIPSIS)
    assert result.attempted and not result.failed


def test_links_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^) ]+)\)", page.read_text())
    ]
    assert len(links) > 50
    for page, link in links:
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), f"{page.name}: {link}"
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], (
                link
            )


def test_the_source_paths_that_the_pages_name_exist():
    """A page may leave out the start of a path, as in `state/outbox.py`."""
    tops = ".ci", "aggregator", "benchmarks", "client_sdk", "examples", "proto", "tests"
    paths = [path for top in tops for path in (ROOT / top, *(ROOT / top).rglob("*")) if path.exists()]
    tree = "".join(f"/{path.relative_to(ROOT).as_posix()}\n" for path in paths if path.suffix != ".pyc")
    users_own = {"edge/", "main/", "subscriptions/", "tls/"}
    source = rf"`((?:{'|'.join(map(re.escape, tops))})/[\w./-]*|\w[\w./-]*(?:\.py|\.js|\.proto|\.html|/))`"
    named = {(page.name, path) for page in PAGES for path in re.findall(source, page.read_text())}
    assert len(named) > 50
    assert not {
        each for each in named if each[1] not in users_own and f"/{each[1].rstrip('/')}\n" not in tree
    }


def test_the_readmes_commands_give_a_live_estimate(tmp_path):
    (script,) = [block for block in blocks(PAGES[0], "sh") if block.startswith("dpfilter new")]
    script = script.replace("--study study.toml", "--study study.toml --address 127.0.0.1:0")
    assert re.search(r"energy [0-9.]+ \+- [0-9]", run_in_bash(script, tmp_path))


def test_the_embedded_participant_reports_to_a_daemon(tmp_path):
    folder = Folder.create(tmp_path / "aggregator", example("traffic"), ["127.0.0.1:0"])
    with Server(tmp_path / "log", "serve", folder.path):
        app = [ROOT / "examples" / "embedded_participant.py", folder.invite_file, tmp_path / "state", "1"]
        assert subprocess.check_output([sys.executable, *app], text=True).startswith("1 reports stored")
    assert len(export(folder, "--reports")) == 1
