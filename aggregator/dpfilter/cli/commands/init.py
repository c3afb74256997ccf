"""`dpfilter init`: make an aggregator's folder."""

import argparse
from pathlib import Path

from dpfilter.server.deployment.folder import DEFAULT_ADDRESS, DEFAULT_HTTP, Folder
from dpfilter.server.deployment.private_files import read_token
from dpfilter.server.deployment.settings import usual_grace
from dpfilter_sdk import InputError

from ..arguments import LISTEN, add_json_flag, load_study
from ..output import note, print_json
from ..parser import describe


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Make the folder that an aggregator runs from, once for each study. It holds the settings, a
        certificate, your tokens, and the invite that you ship to devices with the study. Unless you
        give --address, only devices on this machine can reach the aggregator.
        """,
        "dpfilter init data --study study.toml",
        "dpfilter init data --study study.toml --address dp.example.org:7470 --tickets",
    )
    add = parser.add_argument
    add("folder", metavar="DIR", type=Path, help="the folder to make; it must be new or empty")
    add("--study", type=Path, required=True, help="the study file, from `new` or `fit`")
    where = f"where devices will find it; repeat it for several ingest processes (default: {DEFAULT_ADDRESS})"
    add("--address", metavar="HOST:PORT", action="append", default=[], help=where)
    add("--listen", metavar="HOST:PORT", help=f"where to listen for devices {LISTEN}")
    page = f"where to serve the page and the metrics (default: {DEFAULT_HTTP}; a free port with --address)"
    add("--http", metavar="HOST:PORT", help=page)
    add("--public-estimates", action="store_true", help="let anybody read the estimates, with no token")
    tickets = "enrol only devices that have a ticket from `admin tickets`, and not everybody with the invite"
    add("--tickets", action="store_true", help=tickets)
    add(
        "--helper-token",
        metavar="FILE",
        type=Path,
        help="for a masked study: the file aggregator.token from `helper init`",
    )
    add_certificate_options(parser)
    add("--ca", metavar="PEM", type=Path, help="the authority behind --cert, unless devices' systems know it")
    add("--no-tls", action="store_true", help="do not encrypt; only for a network that is already encrypted")
    add_json_flag(parser)


def add_certificate_options(parser: argparse.ArgumentParser) -> None:
    own = "your own certificate chain (default: one from the folder's private authority)"
    parser.add_argument("--cert", metavar="PEM", type=Path, help=own)
    parser.add_argument("--key", metavar="PEM", type=Path, help="the private key of --cert")


def has_own_certificate(args: argparse.Namespace) -> bool:
    if bool(args.cert) != bool(args.key):
        raise InputError("--cert and --key go together")
    return bool(args.cert)


def run(args: argparse.Namespace) -> None:
    own = has_own_certificate(args)
    if (args.ca and not own) or (own and args.no_tls):
        raise InputError("--ca needs --cert, and --no-tls takes no certificate")
    study = load_study(args.study)
    folder = Folder.create(
        args.folder,
        study,
        args.address,
        listen=args.listen,
        http=args.http,
        tls=not args.no_tls,
        own_certificate=(args.cert, args.key, args.ca) if own else None,
        helper_token=read_token(args.helper_token) if args.helper_token else "",
        public_estimates=args.public_estimates,
        tickets=args.tickets,
        grace=usual_grace(study.period),
    )
    settings = folder.settings
    if args.json:
        files = {"invite": str(folder.invite_file), "operator_token_file": str(folder.token_file)}
        print_json(files | {"addresses": settings.addresses, "http": settings.http, "grace": settings.grace})
        return
    print(f"Ship the study and {folder.invite_file} with the app. Devices will dial {settings.addresses[0]}.")
    print(f"Your own token is in {folder.token_file}, and the settings in {folder.settings_file}.")
    print(f"The page and Prometheus need only {folder.token_file_of('reader')}, which can change nothing.")
    print(f"An estimate comes {settings.grace:g} s after its step ends; that is `grace` in the settings.")
    note(f"Next: dpfilter serve {folder.path}")
    if settings.tickets:
        note(f"Then, for a ticket for each device: dpfilter admin tickets {folder.path} FILE")
