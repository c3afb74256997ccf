"""Readers who have stopped reading give their places to others."""

import socket
from contextlib import ExitStack

import grpc
import pytest

from dpfilter_sdk._proto import estimates_pb2 as pb
from dpfilter_sdk.addresses import split_address
from dpfilter_sdk.transport.channel import bearer, method
from rigs.masked import grouped
from rigs.processes import eventually
from rigs.site import START, Site, level, refused


@pytest.fixture(autouse=True)
def one_place(monkeypatch):
    monkeypatch.setattr("dpfilter.server.web.app.MAX_READERS", 1)
    monkeypatch.setattr("dpfilter.server.estimator.service.MAX_READERS", 1)


def test_a_stalled_http_reader_is_dropped_and_its_file_does_not_look_whole(tmp_path):
    with Site(tmp_path, level(), public_estimates=True) as site, socket.socket() as stalled:
        site.close(START + 10**7)
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        stalled.setsockopt(
            socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1000
        )  # which keeps the sender's buffer small
        stalled.settimeout(30)
        stalled.connect(split_address(site.daemon.http))
        stalled.sendall(b"GET /estimates.csv HTTP/1.1\r\nHost: here\r\n\r\n")
        assert stalled.recv(12) == b"HTTP/1.1 200"
        assert site.get("/study.json") == (503, "too many readers\n")
        eventually(lambda: site.get("/study.json")[0] == 200)
        with stalled.makefile("rb") as rest:
            assert not rest.read().endswith(b"\r\n0\r\n\r\n")


def test_a_stalled_grpc_reader_is_dropped(tmp_path):
    with Site(tmp_path, grouped("0", *(f"{i:0200}" for i in range(499)))) as site, ExitStack() as stack:
        site.client(group="0").send({START: 1.0})
        site.close(START)
        token = bearer(site.folder.operator_token)
        own = stack.enter_context(site.folder.channel(site.daemon.listen))
        stalled = method(own, "Estimates.Forecast")(pb.ForecastRequest(steps=150, all_groups=True), 90, token)
        next(stalled)

        def served():
            try:
                return list(
                    method(site.channel, "Estimates.Forecast")(pb.ForecastRequest(steps=1), 30, token)
                )
            except grpc.RpcError as error:
                assert error.code().name == "RESOURCE_EXHAUSTED"

        assert not served()
        eventually(served)
        with refused("RESOURCE_EXHAUSTED", "stopped reading"):
            list(stalled)
