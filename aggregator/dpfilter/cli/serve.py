"""`dpfilter serve`: run the aggregator."""

import argparse
from pathlib import Path

from ..server.daemon import ROLES, Options, running
from ..server.deployment.folder import Folder
from ..server.rpc.serving import free_address
from ..server.web.view import View
from .process import serve_until_signal


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", type=Path, help="the folder that `init` made")
    add("--log", metavar="URL", help="nats://HOST:PORT, or several with commas; SQLite in DIR otherwise")
    add("--role", choices=ROLES, default="all", help="with a log on NATS: this process's share of the work")
    add("--listen", metavar="HOST:PORT", help="serve gRPC here, and not where the settings say")
    add("--http", metavar="HOST:PORT", help="serve HTTP here, and not where the settings say")


def run(args: argparse.Namespace) -> None:
    listen, http = (address and free_address(address) for address in (args.listen, args.http))
    serve_until_signal(running(Folder(args.folder), Options(args.role, args.log, listen, http)), _where)


def _where(view: View) -> str:
    parts = [view.listen and f"gRPC on {view.listen}", view.http and f"page on http://{view.http}/"]
    return ", ".join(filter(None, parts)) or "estimating"
