"""`dpfilter serve`: run the aggregator."""

import argparse

from dpfilter.server.daemon import ROLES, Options, running
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.rpc.serving import free_address
from dpfilter.server.web.running import Daemon

from ..arguments import add_folder_argument
from ..parser import describe
from ..process import serve_until_signal


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Run the daemon that takes devices' reports, publishes an estimate for each step, and serves the live
        page. It prints `ready` with its addresses, and runs until Ctrl-C or SIGTERM. Its settings are in
        DIR/aggregator.toml.
        """,
        "dpfilter serve data",
    )
    add_folder_argument(parser)
    add = parser.add_argument
    add(
        "--log",
        metavar="URL",
        help="keep the reports and estimates on NATS, at nats://HOST:PORT or several with commas; the folder "
        "remembers this (default: in SQLite, in DIR)",
    )
    role = "with a log on NATS: only take reports, or only estimate (default: all, which does both)"
    add("--role", choices=ROLES, default="all", help=role)
    add("--listen", metavar="HOST:PORT", help="where to listen for devices (default: as in the settings)")
    add(
        "--http",
        metavar="HOST:PORT",
        help="where to serve the page and the metrics (default: as in the settings)",
    )


def run(args: argparse.Namespace) -> None:
    listen, http = (address and free_address(address) for address in (args.listen, args.http))
    serve_until_signal(running(Folder(args.folder), Options(args.role, args.log, listen, http)), _where)


def _where(daemon: Daemon) -> str:
    parts = [daemon.listen and f"gRPC on {daemon.listen}", daemon.http and f"page on http://{daemon.http}/"]
    return ", ".join(filter(None, parts)) or "estimating"
