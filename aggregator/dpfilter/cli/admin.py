"""`dpfilter admin`: look after an aggregator."""

import argparse
import asyncio
from pathlib import Path

from dpfilter_sdk import Study
from dpfilter_sdk._proto import admin_pb2 as pb

from ..server.deployment import admin, restore, tokens
from ..server.deployment.folder import Folder
from ..server.deployment.private_files import write_private
from . import participants
from .init import add_certificate_options, has_own_certificate
from .output import note, warn_if_masked

_ACTIONS = {
    "rotate-invite": "replace the invite's token; those already enrolled stay",
    "rotate-token": "replace the operator's token, with no restart",
    "rotate-reader-token": "replace the token that only reads estimates, with no restart",
    "rotate-gateway-token": "replace the gateway's token, with no restart; devices keep their pseudonyms",
    "rotate-certificate": "replace the server's certificate, with no restart",
    "list": "print who is enrolled, when each was last heard, and the tickets that are unused",
    "tickets": "print a new ticket for each label in a file",
    "cancel": "withdraw a ticket that is unused",
    "replace": "print a new ticket for a label, and revoke its old device",
    "release-tickets": "let unused tickets enrol again after a restore",
    "suspend": "refuse a participant's reports for a while",
    "resume": "take a suspended participant's reports again",
    "revoke": "refuse a participant from now on",
    "erase": "revoke a participant, and remove its reports and label from the log",
    "retune": "switch to a study whose model differs only where devices do not look",
    "backup": "copy the folder and its log, while the daemon runs",
    "restored": "say that a stopped daemon's log was put back to an earlier state",
    "migrate": "move a stopped daemon's SQLite log to NATS JetStream",
    "ingest-folder": "make a folder with only what an ingest machine needs",
    "gateway-folder": "make a folder with only what a gateway's machine needs",
}


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    each = {name: actions.add_parser(name, help=text, description=text) for name, text in _ACTIONS.items()}
    for action in each.values():
        action.add_argument("folder", metavar="DIR", type=Path, help="the aggregator's folder")
    shipped = "take over the token of this invite, which apps already have"
    each["rotate-invite"].add_argument("--invite", metavar="FILE", type=Path, help=shipped)
    add_certificate_options(each["rotate-certificate"])
    for name in ("suspend", "resume", "revoke", "erase"):
        each[name].add_argument(
            "participant",
            type=participants.name,
            help="its pseudonym, its ticket's label, or its id at a gateway",
        )
    participants.configure(each)
    each["retune"].add_argument("study", type=Path, help="the new study file")
    for name in ("backup", "ingest-folder", "gateway-folder"):
        each[name].add_argument("target", metavar="NEW_DIR", type=Path, help="a new or empty folder")
    each["migrate"].add_argument("url", help="nats://HOST:PORT, or several with commas")


def run(args: argparse.Namespace) -> None:
    folder = Folder(args.folder)
    match args.action:
        case "rotate-invite":
            admin.rotate_invite(folder, args.invite)
            note(f"Only the new {folder.invite_file} enrols from now on.")
        case "rotate-token":
            asyncio.run(tokens.rotate_token(folder, "operator"))
            note(f"Only the new {folder.token_file} is accepted from now on.")
        case "rotate-reader-token":
            asyncio.run(tokens.rotate_token(folder, "reader"))
            note(f"Only the new {folder.token_file_of('reader')} is accepted from now on.")
        case "rotate-gateway-token":
            asyncio.run(tokens.rotate_token(folder, "gateway"))
            note(f"Only the new {folder.gateway_token_file} is accepted from now on.")
            note("A gateway on another machine needs a new `admin gateway-folder`.")
        case "rotate-certificate":
            admin.rotate_certificate(folder, (args.cert, args.key) if has_own_certificate(args) else None)
            note(f"New connections get a certificate that ends on {folder.certificates.expiry():%Y-%m-%d}.")
        case "list":
            asyncio.run(participants.print_list(folder, args))
        case "tickets":
            participants.print_tickets(folder, args)
        case "replace":
            participants.print_replacement(folder, args)
        case "cancel":
            admin.ask(folder, "CancelTicket", pb.CancelTicketRequest(label=args.label))
            note(f"The ticket of {args.label!r} is cancelled.")
        case "release-tickets":
            admin.ask(folder, "ReleaseTickets", pb.ReleaseTicketsRequest())
            note("Every unused ticket enrols the first device that presents it.")
        case "suspend":
            who = admin.suspend(folder, args.participant, resume=False)
            note(f"Participant {who} is suspended. Its device keeps its reports until `admin resume`.")
        case "resume":
            note(f"Participant {admin.suspend(folder, args.participant, resume=True)} may report again.")
        case "revoke":
            note(f"Participant {admin.revoke(folder, args.participant)} is revoked.")
        case "erase":
            erased, remains = admin.erase(folder, args.participant)
            done = [f"Participant {who} is revoked, and its reports erased from the log." for who in erased]
            note("\n".join(done or ["The ticket is cancelled, and its label erased from the log."]) + " But:")
            for sentence in remains:
                note(f"- {sentence}")
        case "retune":
            study = Study.load(args.study)
            admin.ask(folder, "Retune", pb.RetuneRequest(study=study.text))
            write_private(folder.study_file, study.text)
            note("The new model applies from the next step to close.")
        case "backup":
            asyncio.run(admin.back_up(folder, args.target))
            note(f"{args.target} is a whole copy: `dpfilter serve` runs from it.")
            warn_if_masked(Study.load(folder.study_file))
        case "restored":
            asyncio.run(admin.declare_restored(folder))
            note(f"The daemon will start as a restored copy. {restore.UNKNOWN}")
        case "migrate":
            count = asyncio.run(admin.migrate(folder, args.url))
            note(f"Moved {count:,} entries. The old log is kept as {folder.log_file}.moved.")
            note("Delete that once the daemon runs: erasure and retention do not reach it.")
        case "gateway-folder":
            asyncio.run(admin.gateway_folder(folder, args.target))
            note(f"{args.target} lets a gateway deliver packets, and read nothing. Keep it from devices.")
        case "ingest-folder":
            admin.ingest_folder(folder, args.target)
            note(f"Next, on the ingest machine: dpfilter serve {args.target} --role ingest")
