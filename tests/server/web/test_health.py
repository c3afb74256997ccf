"""/healthz and gRPC's health service say the same."""

import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from dpfilter.server.log import LogError
from dpfilter.server.log.backends.sqlite import SqliteLog
from rigs.processes import eventually
from rigs.site import START, refused

Status = health_pb2.HealthCheckResponse


def both(site, service=""):
    answer = health_pb2_grpc.HealthStub(site.channel).Check(
        health_pb2.HealthCheckRequest(service=service), 30
    )
    return site.get("/healthz")[0], answer.status


@pytest.mark.parametrize("service", ["", "dpfilter.v1.Aggregator"])
def test_both_follow_the_log(site, service, monkeypatch):
    request = health_pb2.HealthCheckRequest(service=service)
    changes = health_pb2_grpc.HealthStub(site.channel).Watch(request, 60)
    assert next(changes).status == Status.SERVING
    with monkeypatch.context() as patch:
        patch.setattr(SqliteLog, "trouble", "nats://user:secret@somewhere is gone", raising=False)
        assert next(changes).status == Status.NOT_SERVING
        assert both(site, service) == (503, Status.NOT_SERVING)
        assert site.get("/healthz")[1] == "the log is unavailable\n"
    assert both(site, service) == (200, Status.SERVING)
    changes.cancel()


def test_health_returns_though_no_report_comes(site, monkeypatch):
    async def full(*_):
        raise LogError("the disk is full")

    client = site.client()
    with monkeypatch.context() as patch:
        patch.setattr(SqliteLog, "_append", full)
        with refused("UNAVAILABLE"):
            client.send({START: 1.0})
        assert both(site) == (503, Status.NOT_SERVING)
    eventually(lambda: both(site) == (200, Status.SERVING))
