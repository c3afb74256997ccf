"""`dpfilter helper`: set up or run the second server of a masked study."""

import argparse
from pathlib import Path

import tomli_w

from dpfilter_sdk import Study

from ..server.helper.daemon import DEFAULT_ADDRESS, HelperFolder, running
from .output import add_json_flag, note, print_json
from .process import serve_until_signal


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    init = actions.add_parser("init", help="make the helper's folder, and print the study's [helper] table")
    serve = actions.add_parser("serve", help="run the helper")
    rotate = actions.add_parser("rotate-certificate", help="renew the helper's certificate, with no restart")
    for action in (init, serve, rotate):
        action.add_argument("folder", metavar="DIR", type=Path, help="the helper's folder")
    init.add_argument("--address", metavar="HOST:PORT", default=DEFAULT_ADDRESS, help="for the aggregator")
    init.add_argument("--listen", metavar="HOST:PORT", help="where to listen, if not on that port")
    init.add_argument("--no-proofs", action="store_true", help="for devices on the SDK of release 1")
    add_json_flag(init)
    serve.add_argument("--study", type=Path, help="needed the first time; the folder keeps a copy")


def run(args: argparse.Namespace) -> None:
    folder = HelperFolder(args.folder)
    if args.action == "serve":
        study = Study.load(args.study) if args.study else None
        serve_until_signal(running(folder, study), lambda address: f"helper on {address}")
        return
    if args.action == "rotate-certificate":
        folder.certificates.issue(folder.settings()[:1])
        note(f"New connections get a certificate that ends on {folder.certificates.expiry():%Y-%m-%d}.")
        return
    table = folder.create(args.address, args.listen, proofs=not args.no_proofs)
    if args.json:
        print_json(table | {"aggregator_token_file": str(folder.token_file)})
        return
    print(tomli_w.dumps({"helper": table}, multiline_strings=True), end="")
    note('Add that table to the study, and set trust = "masked" under [privacy].')
    note(f"Give {folder.token_file} to the aggregator's operator, for `dpfilter init --helper-token`.")
    note(f"Next: dpfilter helper serve {folder.path} --study STUDY")
