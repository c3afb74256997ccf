import sqlite3
from contextlib import closing

import pytest

from dpfilter.server.gateway.client import Delivery
from dpfilter.server.gateway.mqtt import deferred
from dpfilter.server.gateway.mqtt.deferred import MAX_AGE, Deferred
from dpfilter_sdk import StateError

A, B = Delivery("'; DROP TABLE packets", b"first packet", "north"), Delivery("b", b"second packet")


def test_packets_outlast_a_restart_wait_ever_longer_and_leave_no_trace(tmp_path):
    with closing(Deferred(path := tmp_path / "deferred.db")) as waiting:
        assert waiting.add([A, B, A], 1000) == 0
    with closing(Deferred(path)) as waiting:
        assert (waiting.due(1000), waiting.due(1001)) == ([], [A, B])
        assert waiting.settle([A], [B], 1010) == 0
        assert (waiting.due(1019), waiting.due(1020)) == ([], [B])
        assert waiting.due(0) == [B], "the clock was set back"
        assert A.packet not in path.read_bytes()
        assert (waiting.settle([], [B], 1001 + MAX_AGE), waiting.count()) == (1, 0)
    assert path.stat().st_mode & 0o077 == 0


def test_one_device_cannot_fill_the_file_nor_all_of_them_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(deferred, "MAX_EACH", 3)
    monkeypatch.setattr(deferred, "MAX_BYTES", 100_000)
    with closing(Deferred(path := tmp_path / "deferred.db")) as waiting:
        assert waiting.add([*(Delivery("a", bytes([i])) for i in range(5)), B], 0) == 2
        assert B in waiting.due(1)
        assert waiting.add([Delivery(str(i), bytes(1000)) for i in range(500)], 0) > 400
    assert path.stat().st_size < 120_000


def test_a_newer_or_damaged_file_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "newer")) as newer:
        newer.execute("PRAGMA user_version = 2")
    (tmp_path / "damaged").write_bytes(b"x" * 5000)
    for name, cause in ("newer", "needs a newer"), ("damaged", "not a database"):
        with pytest.raises(StateError, match=cause):
            Deferred(tmp_path / name).count()


def test_a_packet_that_is_damaged_inside_the_file_is_never_delivered(tmp_path):
    with closing(Deferred(path := tmp_path / "deferred.db")) as waiting:
        waiting.add([A, B], 0)
    path.write_bytes(path.read_bytes().replace(A.packet, bytes(len(A.packet))))
    with closing(Deferred(path)) as waiting:
        assert (waiting.due(1), waiting.count()) == ([B], 1)
