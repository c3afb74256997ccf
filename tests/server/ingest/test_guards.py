"""Who may call what, and the limits."""

import math
import os
import queue
import stat

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dpfilter.server.deployment.settings import Limits
from dpfilter_sdk._proto import admin_pb2
from dpfilter_sdk._proto import aggregator_pb2 as pb
from dpfilter_sdk.study.calibration import grid_exponent
from dpfilter_sdk.transport.channel import bearer, method, open_channel
from dpfilter_sdk.transport.invite import Invite
from rigs.processes import eventually
from rigs.site import START, Client, Site, admin, level, refused


def test_each_secret_opens_only_its_own_door(site):
    client = site.client()
    invite, operator = Invite.load(site.folder.invite_file).token, site.folder.operator_token
    for secret in (invite, operator, os.urandom(32).hex(), str(client.id)):
        with refused("UNAUTHENTICATED"):
            list(client.call("Report", iter([client.batch({START: 1.0})]), secret))
        with refused("UNAUTHENTICATED"):
            client.call("Leave", pb.LeaveRequest(), secret)
    for secret in (invite, client.credential.hex()):
        with refused("UNAUTHENTICATED"):
            client.call("GetEstimate", pb.GetEstimateRequest(), secret)
        with refused("UNAUTHENTICATED"):
            next(client.call("WatchEstimates", pb.WatchEstimatesRequest(), secret))
        for name in ("Revoke", "Retune", "RotateInvite"):
            with refused("UNAUTHENTICATED"):
                method(site.channel, f"Admin.{name}")(
                    getattr(admin_pb2, f"{name}Request")(), 10, bearer(secret)
                )
    for secret in (operator, client.credential.hex()):
        with refused("UNAUTHENTICATED"):
            Client(site.channel, site.study, secret)
    assert site.export("--reports") == []


def test_secrets_are_owner_only_and_the_log_holds_none(site):
    client = site.client()
    for path in [site.folder.path, *site.folder.path.rglob("*")]:
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path
    stored = b"".join(path.read_bytes() for path in site.folder.path.glob("log.db*"))
    assert b"enrol" in stored
    assert client.credential not in stored and client.credential.hex().encode() not in stored


def test_only_tls_under_the_invites_authority_connects(site, tmp_path):
    other = Site(tmp_path / "other").folder.certificates.trusted()
    for ca, tls in ((other, True), ("", False)):
        with open_channel(site.daemon.listen, ca, tls) as channel, refused("UNAVAILABLE"):
            Client(channel, site.study, Invite.load(site.folder.invite_file).token)


def test_enrolment_is_idempotent_and_checks_the_parts_that_devices_use(site):
    token, client = Invite.load(site.folder.invite_file).token, site.client()
    assert site.client(credential=client.credential).id == client.id
    assert Client(site.channel, level(("A = [[0.9]]", "A = [[0.5]]")), token).id != client.id
    for change in (
        ("rho = 0.25", "rho = 0.5"),
        ("epsilon = 1.0", "epsilon = 2.0"),
        ("period = 1.0", "period = 2"),
    ):
        with refused("FAILED_PRECONDITION", "study"):
            Client(site.channel, level(change), token)
    assert site.daemon.enrolment.active == 2


def test_bad_batches_get_a_reason_and_disturb_nobody(site):
    client, sigma = site.client(), site.study.sigma()
    cases = [
        ({"steps": [], "values": []}, "1 to 4096"),
        ({"steps": [START] * 4097, "values": [0] * 4097}, "1 to 4096"),
        ({"values": [1, 2]}, "value"),
        ({"steps": [-1]}, "step"),
        *(({"sigma": bad}, "sigma") for bad in (0.0, 0.95 * sigma, math.nan, math.inf)),
        ({"exponent": 500}, "exponent"),
        ({"exponent": client.terms.exponent + 2**16}, "exponent"),
        ({"origin": 5}, "event"),
        ({"filled": [False]}, "event"),
        ({"proofs": [b""]}, "no proofs"),
    ]
    for changes, reason in cases:
        with refused("INVALID_ARGUMENT", reason):
            client.send({START: 1.0}, **changes)
    with refused("RESOURCE_EXHAUSTED"):
        client.send({START: 1.0}, values=[2**62] * 200_000)
    assert client.send({START + 10**6: 5.0, START: 1.0}) == ["future", "stored"]
    assert [row["depth"] for row in site.export("--reports")] == ["1.0"]
    admin(site, "suspend", client.id)
    for changes, _ in cases[:4]:
        with refused("PERMISSION_DENIED", "suspended"):
            client.send({START: 1.0}, **changes)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
def test_no_message_crashes_the_daemon_or_spoils_the_estimate(site, data):
    client = site.client()
    step, word = site.daemon.registry.current.closed + 1, st.integers(-(2**63), 2**63 - 1)
    sigma = data.draw(st.floats(1, 2e9)) * site.study.sigma()
    reports = data.draw(st.lists(st.tuples(st.integers(-1, 1).map(step.__add__) | word, word), max_size=3))
    steps, values = [s for s, _ in reports], [v for _, v in reports]
    raw = bytearray(
        pb.Batch(steps=steps, values=values, sigma=sigma, exponent=grid_exponent(sigma)).SerializeToString()
    )
    for place, byte in data.draw(
        st.lists(st.tuples(st.integers(0, len(raw) - 1), st.integers(0, 255)), max_size=2)
    ):
        raw[place] = byte
    call = site.channel.stream_stream("/dpfilter.v1.Aggregator/Report")
    try:
        assert len(list(call(iter([bytes(raw)]), 30, bearer(client.credential.hex())))) == 1
    except grpc.RpcError as error:
        assert error.code().name == "INVALID_ARGUMENT"
    else:
        site.close(step)
        estimate = site.estimate()
        assert not estimate.participants or abs(estimate.value[0]) < 1000


def open_stream(client):
    batches = queue.SimpleQueue()
    batches.put(client.batch({START: 1.0}))
    acks = client.call("Report", iter(batches.get, None))
    acks.add_done_callback(lambda _: batches.put(None))
    next(acks)
    return acks


def test_the_limit_on_streams(tmp_path):
    with Site(tmp_path, limits=Limits(streams=3)) as site:
        first, second = site.client(), site.client()
        streams = [open_stream(first) for _ in range(3)]
        with refused("RESOURCE_EXHAUSTED", "streams"):
            open_stream(second)
        for stream in streams:
            stream.cancel()
        eventually(lambda: site.daemon.service.streams == 0)
        assert second.send({START: 1.0}) == ["stored"]


def test_many_streams_are_all_served_and_cancelled_ones_leave_nothing(site):
    streams = [open_stream(client) for client in (site.client() for _ in range(25)) for _ in range(6)]
    assert site.daemon.service.streams == 150
    for stream in streams:
        stream.cancel()
    eventually(lambda: site.daemon.service.streams == 0)


@pytest.mark.parametrize("service", ["", "dpfilter.v1.Aggregator"])
def test_standard_health_and_reflection(site, service):
    answer = health_pb2_grpc.HealthStub(site.channel).Check(
        health_pb2.HealthCheckRequest(service=service), 10
    )
    assert answer.status == answer.SERVING
    database = ProtoReflectionDescriptorDatabase(site.channel)
    assert "dpfilter.v1.Aggregator" in database.get_services()
    assert database.FindFileContainingSymbol("dpfilter.v1.Batch").name == "dpfilter/v1/aggregator.proto"


def test_reflection_v1_answers_too(site):
    call = site.channel.stream_stream("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo")
    (answer,) = call(iter([b"\x3a\x00"]), 30)  # list_services, which is field 7
    assert b"dpfilter.v1.Aggregator" in answer
