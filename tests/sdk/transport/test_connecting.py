"""Whom a participant trusts, and how often it tries."""

import shutil
from datetime import datetime, timedelta

import pytest

from dpfilter.server.deployment import certificates
from dpfilter_sdk import InputError
from dpfilter_sdk.transport import backoff
from rigs.capture import Capture, write_invite
from rigs.processes import eventually
from rigs.proxy import Proxy


def authority(folder):
    (folder / "tls").mkdir(parents=True)
    made = certificates.Certificates(folder)
    made.create([])
    return made


@pytest.fixture
def ours(tmp_path, down):
    """The authority of `down`, which now serves TLS."""
    made = authority(tmp_path / "ours")
    down.pem = made.server.read_bytes()
    return made


@pytest.fixture
def pauses(monkeypatch):
    """The longest that each pause could have been. None is really taken."""
    seen = []
    monkeypatch.setattr(backoff, "_jitter", lambda low, high: seen.append(high) or 0)
    return seen


def test_a_wrong_clock_backs_off_to_minutes(down, join, pauses, tmp_path, monkeypatch):
    class NextYear(datetime):
        @classmethod
        def now(cls, tz):
            return datetime.now(tz) + timedelta(days=365)

    monkeypatch.setattr(certificates, "datetime", NextYear)
    early = authority(tmp_path / "early")
    down.pem = early.server.read_bytes()
    write_invite(down.invite, down.address, ca=early.trusted())
    with down:
        me = join()
        eventually(lambda: len(pauses) >= 10)
        assert "not yet valid" in me.status.last_error
    assert pauses[:10] == [4, 8, 16, 32, 64, 128, 256, 512, 600, 600]


@pytest.mark.parametrize(
    ("call", "code", "longest"),
    [
        ("Enrol", "UNAUTHENTICATED", 20),
        ("Enrol", "RESOURCE_EXHAUSTED", 20),
        ("Enrol", "FAILED_PRECONDITION", 20),
        ("Report", "PERMISSION_DENIED", 20),
        ("Report", "RESOURCE_EXHAUSTED", 3),
        ("Report", "UNAVAILABLE", 3),
    ],
)
def test_refusals_back_off_as_far_as_the_setting_and_outages_do_not(wire, join, pauses, call, code, longest):
    wire.refusals[call] = code, "no"
    join(max_backoff=20).report([1.0])
    eventually(lambda: len(pauses) >= 10)
    assert pauses[9] == longest


def test_an_outage_behind_a_load_balancer_is_not_taken_for_a_tls_failure(down, ours, join, pauses):
    with Proxy(down.address) as balancer:
        write_invite(down.invite, balancer.address, ca=ours.trusted())
        join()
        eventually(lambda: len(pauses) >= 10)
    assert max(pauses) == 3


def test_an_address_that_fails_tls_does_not_delay_another(down, ours, join, monkeypatch):
    monkeypatch.setattr(backoff, "FIRST_AFTER_REFUSAL", 600)
    plain = Capture(down.invite.parent)
    write_invite(down.invite, plain.address, down.address, ca=ours.trusted())
    with plain:
        me = join()
        me.report([1.0], at=1)
        eventually(lambda: {(plain.address, True), (down.address, False)} <= {*me._sender._backoff._pauses})
        with down:
            assert me.flush(30)


def test_failed_handshakes_leave_the_apps_stderr_and_environment_alone(app, down, ours, tmp_path):
    write_invite(down.invite, down.address, ca=authority(tmp_path / "other").trusted())
    code = """
        import time
        while not me.status.last_error:
            time.sleep(0.01)
        print("CERTIFICATE_VERIFY_FAILED" in me.status.last_error, "GRPC_VERBOSITY" in os.environ)
    """
    with down:
        assert app(code, GRPC_VERBOSITY=None) == ["True", "False"]


@pytest.mark.parametrize("store", ["SSL_CERT_FILE", "SSL_CERT_DIR", None])
def test_an_empty_ca_means_the_systems_authorities(down, ours, join, tmp_path, monkeypatch, store):
    monkeypatch.delenv("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", raising=False)
    shutil.copy(ours.ca, tmp_path / "0123abcd.0")
    if store:
        monkeypatch.setenv(store, str(ours.ca if store == "SSL_CERT_FILE" else tmp_path))
    write_invite(down.invite, down.address, ca="")
    with down:
        me = join()
        eventually(lambda: me.status.connected or me.status.last_error)
        assert me.status.connected == bool(store)


def test_a_ca_in_the_invite_is_the_only_one_trusted(down, ours, join, tmp_path, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(ours.ca))
    write_invite(down.invite, down.address, ca="# Tübitak\n" + authority(tmp_path / "other").trusted())
    with down:
        me = join()
        assert "CERTIFICATE_VERIFY_FAILED" in eventually(lambda: me.status.last_error)


def test_a_ca_that_is_no_certificate_is_refused_at_once(down, join):
    write_invite(down.invite, down.address, ca="tls/ca.pem")
    with pytest.raises(InputError, match="ca: expected certificates"):
        join()
