"""Finds the command, runs it, and turns errors into one line and an exit status."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import NoReturn

from dpfilter_sdk import DpfilterError

COMMANDS = {
    "demo": "run the traffic example through a real daemon",
    "fit": "write a study from a table of sample readings",
    "explain": "say in plain words what a study's guarantee covers",
    "plan": "compare the mechanisms' errors for a fleet size",
    "simulate": "run synthetic fleets",
    "replay": "put a table of true readings through a mechanism",
    "init": "make an aggregator's folder: keys, tokens and the invite",
    "serve": "run the aggregator",
    "watch": "print estimates as they are published",
    "export": "write estimates or stored reports as CSV",
    "admin": "rotate secrets, revoke, erase, retune, back up or migrate",
    "helper": "set up or run the second server of a masked study",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see `{self.prog} --help`)\n")


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # gRPC's own lines would break the JSON log
    parser = Parser(prog="dpfilter", description="Private live estimates of a fleet.")
    parser.add_argument("--version", action="version", version=f"dpfilter {version('dpfilter')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if argv[:1] == [name]:  # the other commands' libraries stay unloaded
            module = import_module(f"dpfilter.cli.{name}")
            module.configure(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    try:
        args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (DpfilterError, OSError) as error:
        named = isinstance(error, OSError) and error.filename
        text = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and named else str(error)
        print(f"dpfilter {args.command}: {' '.join(text.splitlines())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
