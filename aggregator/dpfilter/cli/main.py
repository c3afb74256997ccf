"""Finds the command, runs it, and turns errors into one line and an exit status."""

import argparse
import codecs
import io
import os
import signal
import sys
import threading
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from .parser import Parser, describe

INTERRUPTED = 130

ABOUT = """
Estimate a fleet's mean or sum, live, while each device's own readings stay differentially private.

where to start:
  dpfilter demo --serve --groups   # see the live page, with a made-up fleet
  dpfilter new --help              # write a study: what to hide, and how well
  dpfilter init DIR --study STUDY  # make the aggregator's folder
  dpfilter serve DIR               # run it, for devices to report to
  dpfilter watch DIR               # print its estimates
"""

COMMANDS = {
    "demo": "see it work, on a made-up fleet",
    "new": "write a study from the reading, its bounds and the privacy terms",
    "fit": "write a study from a table of sample readings",
    "explain": "say in plain words what a study's guarantee covers",
    "plan": "compare the mechanisms' errors for a fleet size",
    "simulate": "measure a study's error on made-up fleets",
    "replay": "measure a study's error on a table of true readings",
    "init": "make an aggregator's folder: keys, tokens and the invite",
    "serve": "run the aggregator's daemon",
    "gateway": "take devices' packets from an MQTT broker to the aggregator",
    "watch": "print estimates as they are published",
    "export": "write estimates or stored reports as CSV",
    "forecast": "write the estimates of the steps ahead as CSV",
    "admin": "list participants, issue tickets, revoke, erase, retune, back up or migrate",
    "helper": "set up or run the second server of a masked study",
}


def _print_any_text() -> None:
    """Users' names must print in any locale. ASCII is what a system says when nobody has chosen one."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            if codecs.lookup(stream.encoding).name in ("ascii", "utf-8"):
                stream.reconfigure(encoding="utf-8", errors="surrogateescape")  # a path keeps its bytes
            else:
                stream.reconfigure(errors="backslashreplace")


@contextmanager
def _leaving_at_ctrl_c() -> Iterator[None]:
    """For loading libraries, which can turn a KeyboardInterrupt into another error, or swallow it."""
    ours = threading.current_thread() is threading.main_thread()
    if ours := ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def make_parser(loaded: Container[str]) -> argparse.ArgumentParser:
    """Only the commands in `loaded` get their options, so that the others' libraries stay unloaded."""
    from importlib.metadata import version

    parser = Parser(prog="dpfilter")
    describe(parser, ABOUT)
    parser.epilog = "`dpfilter COMMAND --help` describes a command."
    parser.add_argument("--version", action="version", version=f"dpfilter {version('dpfilter')}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary)
        if name in loaded:
            module = import_module(f"dpfilter.cli.commands.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    with _leaving_at_ctrl_c():  # all that is slow to import is imported in here
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # gRPC's own lines would break the JSON log
        _print_any_text()
        from dpfilter_sdk import DpfilterError

        words = list(sys.argv[1:] if argv is None else argv)
        if words[:1] == ["help"]:
            words = [*words[1:], "--help"]
        args = make_parser([word for word in words if not word.startswith("-")][:1]).parse_args(words)
    try:
        args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (DpfilterError, OSError) as error:
        text = str(error)
        if isinstance(error, OSError) and error.filename:
            text = f"{error.filename}: {error.strerror}"
        print(f"dpfilter {args.command}: {' '.join(text.splitlines())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0
