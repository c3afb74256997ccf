"""The SDK with the calls that Windows lacks hidden. `make lint` also checks its types for Windows."""

# numpy and gRPC come first, since on Windows they are other builds.
HIDE = """
    import os, signal, sys, asyncio, grpc, numpy
    for module in ("fcntl", "pwd", "grp", "resource", "termios"):
        sys.modules[module] = None
    for name in '''fork register_at_fork pread pwrite fchmod fchown chown getuid geteuid fdatasync lockf
            O_DIRECTORY O_NOFOLLOW O_CLOEXEC O_NONBLOCK mkfifo killpg'''.split():
        delattr(os, name)
    for name in ("SIGHUP", "SIGPIPE", "SIGALRM", "SIGKILL", "setitimer", "alarm", "pthread_sigmask"):
        delattr(signal, name)
"""


def test_a_participant_reports_and_has_its_folder_to_itself(app, wire):
    code = f"""
        import subprocess, textwrap
        second = "import dpfilter_sdk; dpfilter_sdk.Participant('study.toml', 'invite.toml', 'state')"
        try:
            exec(second)
        except StateError as error:
            print("in use" in str(error))
        script = textwrap.dedent({HIDE!r}) + second
        other = subprocess.run([sys.executable, "-c", script], capture_output=True)
        me.report([1.0], at=1)
        me.observe([1.0])
        me.close(30)
        print(b"in use" in other.stderr, me.status.stored, flush=True)
        me = Participant("study.toml", "invite.toml", "state")
        me.report([1.0], at=2)
        os._exit(0)
    """
    assert app(code, HIDE) == ["True", "True", "2"]
    again = """
        try:
            me.report([1.0], at=2)
        except AlreadyReportedError:
            me.close(30)
            from dpfilter_sdk.pipe.command import main
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            os.dup2(1, 2)
            print(me.status.stored, main(["study.toml", "invite.toml", "state"]))
    """
    assert app(again, HIDE)[-2:] == ["3", "0"]
