"""`dpfilter helper`: set up or run the second server of a masked study."""

import argparse
from pathlib import Path

import tomli_w

from dpfilter.server.helper.daemon import DEFAULT_ADDRESS, HelperFolder, running
from dpfilter.server.helper.limits import ListLimits

from ..arguments import LISTEN, add_json_flag, load_study, natural
from ..output import note, print_json
from ..parser import describe
from ..process import serve_until_signal


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Set up or run the helper, the second server of a study with masked sums. Another party than the
        aggregator's operator must run it: if the two collude, they see the true readings.
        """,
        "dpfilter helper init helper-data --address helper.example.org:7472 >> study.toml",
        "dpfilter helper serve helper-data --study study.toml",
    )
    actions = parser.add_subparsers(title="actions", dest="action", required=True, metavar="ACTION")
    init = actions.add_parser("init", help="make the helper's folder, and print the study's [helper] table")
    describe(
        init,
        """
        Make the helper's folder, and print the [helper] table to add to the study. Give the folder's
        aggregator.token to the aggregator's operator.
        """,
    )
    init.add_argument("folder", metavar="DIR", type=Path, help="the folder to make; it must be new or empty")
    where = f"where the aggregator will find the helper (default: {DEFAULT_ADDRESS})"
    init.add_argument("--address", metavar="HOST:PORT", default=DEFAULT_ADDRESS, help=where)
    init.add_argument("--listen", metavar="HOST:PORT", help=f"where to listen {LISTEN}")
    unproved = (
        "take reports with no proof that they are within the bounds, as the SDK of release 1 sends them"
    )
    init.add_argument("--no-proofs", action="store_true", help=unproved)
    least = ListLimits().min_list_size
    small = f"give no sum over fewer participants than this (default: {least})"
    init.add_argument("--min-list-size", metavar="N", type=natural, default=least, help=small)
    many = (
        "give at most this many sums for a step and model (default: one for each group in the helper's "
        "copy of the study, and one for those in no group)"
    )
    init.add_argument("--max-lists", metavar="N", type=natural, help=many)
    add_json_flag(init)
    serve = actions.add_parser("serve", help="run the helper")
    describe(
        serve,
        """
        Run the helper until Ctrl-C or SIGTERM. Never run two copies of its folder, or restore it from a
        backup: it would answer for a step a second time.
        """,
    )
    rotate = actions.add_parser("rotate-certificate", help="renew the helper's certificate")
    describe(rotate, "Renew the helper's certificate, which lasts 825 days. It needs no restart.")
    for action in (serve, rotate):
        action.add_argument(
            "folder", metavar="DIR", type=Path, help="the helper's folder, from `helper init`"
        )
    study = (
        "the study file, with the [helper] table; needed only the first time, since the folder keeps a copy"
    )
    serve.add_argument("--study", type=Path, help=study)


def run(args: argparse.Namespace) -> None:
    folder = HelperFolder(args.folder)
    if args.action == "serve":
        study = load_study(args.study) if args.study else None
        serve_until_signal(running(folder, study), lambda address: f"helper on {address}")
        return
    if args.action == "rotate-certificate":
        folder.certificates.issue(folder.settings()[:1])
        note(f"New connections get a certificate that ends on {folder.certificates.expiry():%Y-%m-%d}.")
        return
    limits = ListLimits(args.min_list_size, args.max_lists)
    table = folder.create(args.address, args.listen, proofs=not args.no_proofs, limits=limits)
    if args.json:
        print_json(table | {"aggregator_token_file": str(folder.token_file)})
        return
    print(tomli_w.dumps({"helper": table}, multiline_strings=True), end="")
    note('Add that table to the study, and set trust = "masked" under [privacy].')
    note(f"Give {folder.token_file} to the aggregator's operator, for `dpfilter init --helper-token`.")
    if (least := limits.min_list_size) > 1:
        note(f"A group or fleet gets no sum while fewer than {least:,} report in it (--min-list-size).")
    note(f"Next: dpfilter helper serve {folder.path} --study STUDY")
