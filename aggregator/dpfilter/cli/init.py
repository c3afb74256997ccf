"""`dpfilter init`: make an aggregator's folder."""

import argparse
from pathlib import Path

from dpfilter_sdk import InputError, Study

from ..server.deployment.folder import DEFAULT_ADDRESS, DEFAULT_HTTP, Folder
from ..server.deployment.private_files import read_token
from ..server.deployment.settings import usual_grace
from .output import add_json_flag, note, print_json


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", type=Path, help="a new or empty folder")
    add("--study", type=Path, required=True, help="the study file")
    where = f"where devices find it; repeat it for several ingest processes (default {DEFAULT_ADDRESS})"
    add("--address", metavar="HOST:PORT", action="append", default=[], help=where)
    add("--listen", metavar="HOST:PORT", help="where to listen, if not on the first address's port")
    add("--http", metavar="HOST:PORT", help=f"page and metrics ({DEFAULT_HTTP}; a free port with --address)")
    add("--public-estimates", action="store_true", help="let anybody read the estimates")
    add("--tickets", action="store_true", help="enrol only devices with a ticket from `admin tickets`")
    add("--helper-token", metavar="FILE", type=Path, help="masked studies: the helper's aggregator.token")
    add_certificate_options(parser)
    add("--ca", metavar="PEM", type=Path, help="the authority behind --cert, unless systems know it")
    add("--no-tls", action="store_true", help="for a network that is already encrypted")
    add_json_flag(parser)


def add_certificate_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cert", metavar="PEM", type=Path, help="your own certificate chain")
    parser.add_argument("--key", metavar="PEM", type=Path, help="its private key")


def has_own_certificate(args: argparse.Namespace) -> bool:
    if bool(args.cert) != bool(args.key):
        raise InputError("--cert and --key go together")
    return bool(args.cert)


def run(args: argparse.Namespace) -> None:
    own = has_own_certificate(args)
    if (args.ca and not own) or (own and args.no_tls):
        raise InputError("--ca needs --cert, and --no-tls takes no certificate")
    study = Study.load(args.study)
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
    print(f"An estimate comes {settings.grace:g} s after its step ends; that is `grace` in the settings.")
    note(f"Next: dpfilter serve {folder.path}")
    if settings.tickets:
        note(f"Then, for a ticket for each device: dpfilter admin tickets {folder.path} FILE")
