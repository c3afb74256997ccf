"""What `dpfilter gateway` makes of its options. Nothing here connects."""

import argparse

import pytest

from dpfilter.cli.commands import gateway
from dpfilter.server.gateway.mqtt.topics import TopicFilter
from dpfilter_sdk import InputError
from rigs.mosquitto import write_client_certificate
from rigs.site import command


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv(gateway.PASSWORD, raising=False)
    write_client_certificate(tmp_path / "cert", tmp_path / "locked", b"passphrase")
    for name, content in {"secret": b"\xef\xbb\xbf hunter2 \r\n", "two": b"hunter2\nb", "empty": b""}.items():
        (tmp_path / name).write_bytes(content)


def broker_of(options):
    gateway.configure(parser := argparse.ArgumentParser())
    return gateway.broker_of(parser.parse_args(["DIR", "--topic", "+", "--mqtt", *options.split()]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("mqtts://me:hunter2@localhost", "--password-file"),
        ("mqtts://me:hunter2/@localhost", "--password-file"),
        ("mqtts://localhost --username me --password hunter2", "--password-file"),
        ("mqtts://localhost?password=hunter2", "expected mqtts://"),
        ("mqtts://me:hunter2", "expected mqtts://"),
        *[(url, "expected mqtts://") for url in ("localhost", "ws://localhost:1", "mqtt://", "mqtt://a..b")],
        *[(f"mqtt://localhost:{port}", "expected mqtts://") for port in (0, 65536)],
        ("mqtt://localhost --ca cert", "need TLS"),
        ("mqtts://localhost --password-file secret", "needs --username"),
        ("mqtts://localhost --username me --password-file two", "two: expected a password on one line"),
        ("mqtts://localhost --username me --password-file empty", "empty: expected a password"),
        ("mqtts://localhost --ca secret", "secret: expected certificates"),
        ("mqtts://localhost --key locked", "needs --cert"),
        ("mqtts://localhost --cert cert", "cert: expected a certificate in PEM, with its own key"),
        ("mqtts://localhost --cert cert --key locked", "locked: the key is encrypted"),
        ("mqtt://broker.invalid --username me", "in the clear"),
        ("mqtt://127.0.0.1.invalid --username me", "in the clear"),
    ],
)
def test_a_bad_option_is_refused_without_its_secret(options, cause):
    with pytest.raises(InputError, match=cause) as caught:
        broker_of(options)
    assert "hunter2" not in str(caught.value)


def test_a_login_needs_tls_or_loopback_or_consent():
    for url in ("mqtt://localhost", "mqtt://[::1]:9", "mqtt://127.0.0.2", "mqtts://broker.invalid"):
        assert not broker_of(f"{url} --username me").exposed
    assert broker_of("mqtt://broker.invalid --username me --allow-plaintext").exposed
    assert [broker_of(f"{scheme}://localhost/").port for scheme in ("mqtt", "mqtts")] == [1883, 8883]


def test_the_password_comes_from_a_file_or_else_the_environment(monkeypatch):
    monkeypatch.setenv(gateway.PASSWORD, "hunter3")
    assert broker_of("mqtt://localhost --username me").password == b"hunter3"
    broker = broker_of("mqtt://localhost --username me --password-file secret")
    assert broker.password == b" hunter2 "
    assert "hunter" not in f"{broker} {broker!r}"


@pytest.mark.parametrize(
    "text", ["", "a/b", "a/#", "a/+/#", "a/b+", "+/+/+", "a/+/\0", "$share/+/a", "+/" * 999]
)
def test_a_filter_must_name_the_device(text, capsys):
    command("gateway", "DIR", "--mqtt", "mqtt://127.0.0.1:0", "--topic", text, status=2)
    assert capsys.readouterr().err.startswith("dpfilter gateway: --topic: ")


def test_only_a_matching_topic_has_a_sender():
    topics = TopicFilter("a.b/+/report")
    assert topics.sender("a.b/x y/report") == ("x y", "")
    for topic in ("aXb/x/report", "a.b/x", "a.b/x/report/", "a.b/x/y/report", "a.b//report", "a.b/\n/report"):
        assert topics.sender(topic) is None
    assert topics.client_id != TopicFilter("a.b/+").client_id
