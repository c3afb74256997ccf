"""The commands as an operator runs them, each in its own process."""

import json
import time

import pytest

from dpfilter.server.deployment.folder import Folder
from dpfilter_sdk import Participant
from rigs.processes import NatsNode, Server
from rigs.site import LEVEL, START, Site, command, export, http_get, level
from support import STUDIES, dpfilter


def test_init_serve_report_watch_export_and_sigterm(tmp_path):
    (study := tmp_path / "s.toml").write_text(level(("period = 1.0", "period = 0.2")).text)
    made = json.loads(command("init", tmp_path / "a", "--study", study, "--address", "127.0.0.1:0", "--json"))
    with Server(tmp_path / "log", "serve", tmp_path / "a") as server:
        assert made["addresses"][0] in server.ready and http_get(made["http"], "/healthz")[0] == 200
        with Participant(study, made["invite"], tmp_path / "state") as me:
            me.report([50.0], at=(at := time.time() + 0.5))  # a clock that is half a second off
            assert me.flush(30) and me.status.stored == 1
            step = level(("period = 1.0", "period = 0.2")).step_at(at)
            assert f"step {step}" in dpfilter("watch", tmp_path / "a", "--from", step, "--count", 1).stdout

            assert "in use" in dpfilter("serve", tmp_path / "a", "--listen", "127.0.0.1:0", status=2).stderr
            command("init", tmp_path / "b", "--study", study, "--address", made["addresses"][0])
            assert "cannot listen" in dpfilter("serve", tmp_path / "b", status=2).stderr
            assert server.terminate() == 0  # with a stream still open
    events = [json.loads(line)["event"] for line in (tmp_path / "log").read_text().splitlines()]
    assert events[-2:] == ["draining", "stopped"]
    assert [row["step"] for row in export(Folder(tmp_path / "a"), "--reports")] == [str(step)]


def test_helper_init_prints_what_the_study_needs(tmp_path):
    table = command("helper", "init", tmp_path / "h", "--address", "127.0.0.1:0")
    (study := tmp_path / "s.toml").write_text(
        LEVEL.replace("[estimate]", 'trust = "masked"\n[estimate]') + table
    )
    command(
        "init",
        tmp_path / "a",
        "--study",
        study,
        "--address",
        "127.0.0.1:0",
        "--helper-token",
        tmp_path / "h" / "aggregator.token",
    )
    assert "collude" in command("explain", study)
    with Server(tmp_path / "log", "helper", "serve", tmp_path / "h", "--study", study) as helper:
        assert helper.terminate() == 0


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["init", "new", "--study", "absent.toml"], "absent.toml: cannot be read"),
        (["init", ".", "--study", STUDIES / "traffic.toml", "--address", "127.0.0.1:0"], "not empty"),
        (["init", "new", "--study", STUDIES / "traffic.toml", "--address", "nowhere"], "HOST:PORT"),
        (["init", "new", "--study", STUDIES / "traffic.toml", "--cert", "x"], "go together"),
        (["init", "new", "--study", STUDIES / "traffic.toml", "--helper-token", __file__], "a token"),
        (["export", "."], "not an aggregator's folder"),
        (["watch", "aggregator"], "no log yet"),
        (["serve", "aggregator", "--role", "ingest"], "--log nats://"),
        (["serve", "aggregator", "--log", "redis://127.0.0.1:1"], "nats://HOST:PORT"),
        (["helper", "serve", "aggregator"], "not a helper's folder"),
        (["demo", "--participants", "0"], "--participants"),
        (["explain", STUDIES / "traffic.toml", "--rho", "1"], "rho must lie"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, args, message):
    Site(tmp_path)
    (line,) = dpfilter(*args, status=2, cwd=tmp_path).stderr.splitlines()
    assert message in line


def test_a_host_name_with_an_empty_part_is_refused(tmp_path):
    folder = Site(tmp_path, tls=False).folder
    assert "cannot listen on a..b:1" in dpfilter("serve", folder.path, "--http", "a..b:1", status=2).stderr


def test_nats_own_tls_and_credentials_are_settings(tmp_path):
    site = Site(tmp_path)
    tls = site.folder.certificates
    extra = f'tls {{ cert_file: "{tls.server}", key_file: "{tls.server}" }}\n'
    extra += "authorization { user: u, password: p }"
    settings = site.folder.settings_file.read_text() + 'ca = "tls/ca.pem"\nuser = "u"\n'
    with NatsNode(tmp_path / "nats", extra) as node:
        site.folder.settings_file.write_text(settings + 'password = "wrong"\n')
        assert "Authorization" in dpfilter("serve", site.folder.path, "--log", node.url, status=2).stderr
        site.folder.settings_file.write_text(settings + 'password = "p"\n')
        site.folder, site.log = Folder(site.folder.path), node.url
        with site:
            assert site.client().send({START: 1.0}) == ["stored"]
            assert len(site.export("--reports")) == 1
