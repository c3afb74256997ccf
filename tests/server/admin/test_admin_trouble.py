"""Admin commands that meet each other, a helper that is down, or a full disk."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from dpfilter.server.admin import actions as commands
from dpfilter.server.admin import service as admin_service
from dpfilter.server.deployment import private_files, tokens
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.rpc.serving import digest
from rigs.masked import Helper
from rigs.processes import eventually
from rigs.site import START, Site, admin, command, level

pytestmark = pytest.mark.usefixtures("quick_stops")


def test_tokens_that_are_rotated_at_once_all_match_their_hashes(tmp_path):
    folder = Folder.create(tmp_path / "data", level(), ["127.0.0.1:0"])
    together = threading.Barrier(3)

    def rotate(holder):
        together.wait()
        asyncio.run(tokens.rotate_token(folder, holder))

    for _ in range(10):
        with ThreadPoolExecutor(3) as threads:
            list(threads.map(rotate, holders := ("operator", "reader", "gateway")))
        for holder in holders:
            token = folder.token_file_of(holder).read_text().strip()
            assert Folder(folder.path).settings.token_digest(holder) == digest(token)


def test_each_command_that_changes_or_copies_the_folder_waits_for_its_turn(site, monkeypatch, capsys):
    monkeypatch.setattr(private_files, "TURN_WAIT", 0.01)
    rotations = [[f"rotate-{what}"] for what in ("invite", "token", "reader-token", "certificate")]
    copies = [[action, site.root / action] for action in ("backup", "ingest-folder")]
    with private_files.exclusively(site.folder.path):
        for words in (
            *rotations,
            *copies,
            ["retune", site.folder.study_file],
            ["migrate", "nats://127.0.0.1:1"],
        ):
            admin(site, *words, status=2)
            assert "another admin command is at work" in capsys.readouterr().err
        admin(site, "revoke", site.client().id)  # the log puts these in order


def test_erase_says_that_the_helper_is_down_and_finishes_when_it_is_back(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(admin_service, "PATIENCE", 0.2, raising=False)
    ask = commands.ask
    monkeypatch.setattr(commands, "ask", lambda *words, timeout=0: ask(*words, 10))  # so a hang is a failure
    helper = Helper(tmp_path, level())
    with ExitStack() as stack:
        site = stack.enter_context(Site(tmp_path, helper.study, helper_token=helper.token))
        client = site.client(sealed_key=helper.seal(bytes(32)))
        client.send({START: 1.0})
        site.close(START, wait=False)
        admin(site, "erase", client.id, status=2)
        said = capsys.readouterr().err
        assert "is revoked, but not yet erased, because the helper does not answer" in said
        stack.enter_context(helper)
        eventually(lambda: client.id in site.daemon.registry.erasures.remains)
        assert not site.export("--reports")
        admin(site, "erase", client.id)


def test_a_full_disk_is_named(site, tmp_path, capsys):
    client, log = site.client(), site.daemon.log
    (study := tmp_path / "longer.toml").write_text(site.study.text + "# more than a page\n" * 1000)
    log._writing.submit(log._pragma, "max_page_count = 1").result()
    command("admin", "retune", site.folder.path, study, status=2)
    said = capsys.readouterr().err
    assert "disk is full" in said and "must be running" not in said
    log._writing.submit(log._pragma, "max_page_count = 10000").result()
    admin(site, "revoke", client.id)
