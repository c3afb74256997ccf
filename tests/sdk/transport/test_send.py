"""A participant that hands packets to the app's own transport."""

import math
import struct
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from dpfilter_sdk import InputError, Participant, StateError, read_packet
from dpfilter_sdk.transport import publisher, spread
from rigs.gateway import packets_of
from rigs.processes import eventually
from rigs.site import level, with_helper
from rigs.tickets import grouped

MASKED = with_helper(level(), {"address": "localhost:1", "public_key": "11" * 32})


def test_a_packet_has_the_documented_bytes(tmp_path):
    study = grouped()
    (data,) = packets_of(study, tmp_path, {77: 3.0}, group="Zürich")
    exponent = math.floor(math.log2(study.sigma())) - 10
    head = bytes([1, 0, 1, 7, 0]) + study.fingerprint()[:8] + struct.pack("<dhq", study.sigma(), exponent, 77)
    assert (data[:31], data[39:]) == (head, "Zürich".encode())
    found = read_packet(memoryview(data))
    assert (found.step, found.group) == (77, "Zürich")
    assert found.values == (int.from_bytes(data[31:39], "little", signed=True) * 2.0**exponent,)


def test_packets_hold_the_clipped_reading_with_the_studys_noise(tmp_path):
    readings = dict.fromkeys(range(300), 500.0) | {300: math.nan}
    *values, missing = (read_packet(each).values[0] for each in packets_of(level(), tmp_path, readings))
    squares = np.sum((np.array(values) - 100) ** 2) / (3.730632 * 0.25) ** 2
    assert stats.chi2.ppf(1e-10, 300) < squares < stats.chi2.isf(1e-10, 300) and math.isnan(missing)


@pytest.mark.parametrize("study", [level(), MASKED], ids=["local", "masked"])
def test_a_packet_is_sent_again_byte_for_byte_even_after_a_restart(tmp_path, study):
    tried, sent = [], []

    def broken(packet):
        tried.append(packet)
        if read_packet(packet).step > 0:
            raise SystemExit("the broker\nis down")

    me = Participant(study, None, tmp_path, send=broken)
    for step in range(3):
        me.report([1.0], step)
    eventually(lambda: len(tried) >= 4)
    assert not me.flush(0) and (me.status.stored, me.status.pending, me.status.connected) == (1, 2, False)
    assert me.status.last_error == "send: SystemExit: the broker is down"
    secrets = me._outbox.credential, me._outbox.mask_key
    me.close(0)
    with Participant(study, None, tmp_path, send=sent.append) as me:
        assert me.flush(60) and me.status.connected and me.status.participant is None
    assert set(tried[1:]) == {sent[0]} and [read_packet(each).step for each in sent] == [1, 2]
    assert not any(secret[:8] in each for secret in secrets for each in tried + sent)


def test_leaving_is_the_last_packet_and_follows_the_open_step(tmp_path):
    sent = []
    with Participant(level(("period = 1.0", "period = 1e7")), None, tmp_path, send=sent.append) as me:
        me.observe([1.0])
        assert me.leave(60) and me.status.left
        with pytest.raises(StateError, match="left"):
            me.report([1.0], 0)
    report, last = map(read_packet, sent)
    assert (report.leaving, last.leaving, last.step, last.values) == (False, True, report.step, ())


def test_a_report_whose_step_has_just_ended_waits_for_its_moment(tmp_path, monkeypatch):
    clock, sent = SimpleNamespace(now=10.0, looks=0), []

    def look():
        clock.looks += 1
        return clock.now

    monkeypatch.setattr(publisher, "time", SimpleNamespace(time=look))
    monkeypatch.setattr(spread.random.SystemRandom, "random", lambda _: 0.01)
    with Participant(level(), None, tmp_path, send=sent.append) as me:
        me.report([1.0], 9.5)
        assert eventually(lambda: clock.looks > 3) and not sent
        clock.now = 10.011
        assert eventually(lambda: sent)


def test_a_transport_that_hangs_holds_up_nothing_and_loses_nothing(tmp_path):
    entered, release, sent = threading.Event(), threading.Event(), []
    me = Participant(level(), None, tmp_path, send=lambda _: (entered.set(), release.wait()))
    me.report([1.0], 0)
    assert entered.wait(60)
    me.report([1.0], 1)
    me.close(0)
    release.set()
    with Participant(level(), None, tmp_path, send=sent.append) as me:
        assert me.flush(60) and len(sent) == 2


def test_a_coroutine_is_never_taken_for_a_delivery(tmp_path):
    async def publish(packet): ...

    with pytest.raises(InputError, match="plain function"):
        Participant(level(), None, tmp_path, send=publish)
    me = Participant(level(), None, tmp_path, send=lambda packet: publish(packet))
    me.report([1.0], 0)
    assert "plain function" in eventually(lambda: me.status.last_error) and me.status.pending == 1
    me.close(0)


@pytest.mark.parametrize(
    ("invite", "options", "text"),
    [
        (None, {}, "unless `send`"),
        (None, {"send": []}, "plain function"),
        ("invite.toml", {"send": print}, "None as the invite"),
        (None, {"send": print, "ticket": "ABCD"}, "no ticket"),
    ],
)
def test_a_participant_has_exactly_one_way_out(tmp_path, invite, options, text):
    with pytest.raises(InputError, match=text):
        Participant(level(), invite, tmp_path / "state", **options)
    assert not (tmp_path / "state").exists()


def test_neither_grpc_nor_protobuf_is_loaded(tmp_path):
    (tmp_path / "study.toml").write_text(MASKED.text)
    script = """
import sys
from dpfilter_sdk import Participant, read_packet
packets = []
with Participant("study.toml", None, "state", send=packets.append) as me:
    me.report([1.0])
    assert me.leave(60)
print(len(list(map(read_packet, packets))), [m for m in sys.modules if "grpc" in m or "protobuf" in m])
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True) == "2 []\n"
