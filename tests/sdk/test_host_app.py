"""The SDK inside somebody else's process."""

import os
import socket
import subprocess
import sys
import textwrap

import pytest

from rigs.site import level


@pytest.fixture
def app(tmp_path, down):
    (tmp_path / "study.toml").write_text(level().text)

    def run(code, before="", **environment):
        start = "import os, sys\nfrom dpfilter_sdk import *\n"
        start += "me = Participant('study.toml', 'invite.toml', 'state')\n"
        script = textwrap.dedent(before) + start + textwrap.dedent(code)
        done = subprocess.run(
            [sys.executable, "-c", script],
            cwd=tmp_path,
            env=os.environ | environment,
            capture_output=True,
            timeout=60,
        )
        assert (done.returncode, done.stderr.decode()) == (0, "")
        return done.stdout.decode().split()

    return run


def test_the_sdk_loads_nothing_heavy(app, wire):
    loaded = {name.split(".")[0] for name in app("me.report([1.0]); me.flush(); print(*sys.modules)")}
    assert "grpc" in loaded and not loaded & {"scipy", "dpfilter", "pandas", "cryptography"}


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
        from dpfilter_sdk.noise import gaussian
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
