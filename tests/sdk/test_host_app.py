"""The SDK inside somebody else's process."""

import socket
import textwrap

import pytest


def test_the_sdk_loads_nothing_heavy(app, wire):
    loaded = {name.split(".")[0] for name in app("me.report([1.0]); me.flush(); print(*sys.modules)")}
    assert "grpc" in loaded and not loaded & {"scipy", "dpfilter", "pandas", "cryptography"}


def test_a_plain_study_loads_no_other_studys_code_and_a_report_loads_nothing(app, wire):
    code = """
        me.report([1.0], at=1)
        print(*(name for name in sys.modules if name.startswith("dpfilter_sdk")), "|", *loaded)
    """
    after, before = map(
        str.split, " ".join(app("loaded = list(sys.modules)\n" + textwrap.dedent(code))).split("|")
    )
    assert set(after) <= set(before) and "dpfilter_sdk.mechanisms.local" in after
    parts = {part for name in after for part in name.split(".")}
    assert not parts & {"proofs", "proved", "masked", "fixed_point", "events", "prefilter", "lasting"}


def test_the_code_for_packets_is_loaded_only_when_it_is_asked_for(app, wire):
    before = """
        import sys, dpfilter_sdk
        dpfilter_sdk.Participant("study.toml", "invite.toml", "state").close()
        print("dpfilter_sdk.transport.packet" in sys.modules, hasattr(dpfilter_sdk, "write_packet"))
    """
    assert app("print(Packet.__name__)", before) == ["False", "False", "Packet"]


def test_what_was_stored_before_a_sudden_exit_is_sent_on_the_next_start(app, down):
    app("me.report([1.0], at=3); os._exit(0)")
    with down:
        assert app("print(me.flush(30))") == ["True"]
    assert down.steps == [3]


def test_an_app_that_forgets_to_close_still_sends(app, wire):
    app("me.report([1.0], at=3)")
    assert wire.steps == [3]


def test_a_stalled_aggregator_blocks_neither_report_nor_exit(app, wire):
    wire.answering.clear()  # for good, so anything that waited for it would hang
    assert app("[me.report([1.0], at=t) for t in range(50)]; print(me.flush(0.2))") == ["False"]


def test_after_a_fork_children_get_an_error_and_their_own_noise(app, wire):
    code = """
        from dpfilter_sdk.mechanisms.noise import gaussian
        me.report([1.0], at=1)
        me.flush()
        for _ in range(3):
            if not (child := os.fork()):
                try:
                    me.report([1.0], at=2)
                except StateError as error:
                    print("fork" in str(error), gaussian(0, 1.0, -50), flush=True)
                sys.exit()
            os.waitpid(child, 0)
        me.report([1.0], at=2)
        print(me.flush(30), gaussian(0, 1.0, -50))
    """
    printed = app(code, PYTHONWARNINGS="ignore")
    assert printed[::2] == ["True"] * 4 and len(set(printed[1::2])) == 4
    assert wire.steps == [1, 2]


def test_a_proxy_setting_does_not_divert_loopback(app, wire):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        proxy = f"http://127.0.0.1:{silent.getsockname()[1]}"
        settings = dict.fromkeys(("http_proxy", "https_proxy", "grpc_proxy"), proxy)
        assert app("me.report([1.0]); print(me.flush(20))", no_proxy="", no_grpc_proxy="", **settings) == [
            "True"
        ]


def test_the_hosts_own_protos_do_not_clash(app, wire):
    before = """
        from google.protobuf import descriptor_pb2, descriptor_pool
        for name, message in (("report.proto", "Batch"), ("aggregator.proto", "Estimate")):
            own = descriptor_pb2.FileDescriptorProto(name=name, message_type=[{"name": message}])
            descriptor_pool.Default().AddSerializedFile(own.SerializeToString())
    """
    assert app("me.report([1.0]); print(me.flush(20))", before) == ["True"]


def test_a_full_disk_releases_nothing_and_passes(app, wire):
    code = """
        import resource
        me.report([1.0], at=1)
        me.flush()
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        try:
            me.report([1.0], at=2)
        except StateError:
            print("refused")
        resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        me.report([1.0], at=2)
        print(me.flush(30), me.status.released)
    """
    assert app(code) == ["refused", "True", "2"]
    assert wire.steps == [1, 2]


def test_a_forked_child_can_have_its_own_participant_while_a_stream_is_open(app, wire):
    code = """
        for turn in range(3):
            me.report([1.0], at=turn)
            me.flush()
            if not (child := os.fork()):
                with Participant("study.toml", "invite.toml", f"child{turn}") as own:
                    own.report([1.0], at=10 + turn)
                    print(own.flush(15), flush=True)
                sys.exit()
            print(os.waitpid(child, 0)[1], flush=True)
        me.report([1.0], at=3)
        print(me.flush(15))
    """
    assert app(code, PYTHONWARNINGS="ignore") == ["True", "0"] * 3 + ["True"]
    assert set(wire.steps) == {0, 1, 2, 3, 10, 11, 12}


@pytest.mark.parametrize(
    "before",
    [
        "from gevent import monkey; monkey.patch_all()",
        "from gevent import monkey; monkey.patch_all(thread=False)",
        "from gevent import monkey; monkey.patch_all(); import grpc.experimental.gevent as g;g.init_gevent()",
    ],
)
def test_under_gevent_reports_arrive_and_other_greenlets_run(app, wire, before):
    code = """
        import gevent
        for step in range(3):
            me.report([1.0], at=step)
            print(gevent.spawn(lambda: gevent.sleep(0.03) or "ran").get(), me.flush(20))
        print(me.status.last_error)  # a frozen app would have let the stream's deadline pass
    """
    assert app(code, before + "\n") == ["ran", "True"] * 3 + ["None"]
    assert wire.steps == [0, 1, 2]


def test_under_eventlet_the_constructor_names_the_cure(app, wire):
    before = "import warnings; warnings.simplefilter('ignore'); import eventlet\n"
    refused = """
        eventlet.monkey_patch()
        import dpfilter_sdk
        try:
            dpfilter_sdk.Participant("study.toml", "invite.toml", "state")
        except dpfilter_sdk.StateError as error:
            raise SystemExit(print(error))
    """
    assert app("", before + textwrap.dedent(refused))[-1] == "eventlet.monkey_patch(thread=False)"
    assert app("me.report([1.0]); print(me.flush(20))", before + "eventlet.monkey_patch(thread=False)\n") == [
        "True"
    ]
