"""`dpfilter admin`: look after an aggregator."""

import argparse
import asyncio
from pathlib import Path

from dpfilter.server.admin import actions as admin
from dpfilter.server.deployment import restore, tokens
from dpfilter.server.deployment.folder import Folder
from dpfilter.text.group_names import quoted
from dpfilter_sdk import Study
from dpfilter_sdk._proto import admin_pb2 as pb

from ..arguments import add_folder_argument, load_study
from ..output import note, warn_if_masked
from ..parser import describe
from . import participants
from .init import add_certificate_options, has_own_certificate

_RUNNING, _ANY_TIME = "The daemon must be running.", "The daemon need not be running."
_STOPPED = "The daemon must be stopped."

# For each action: its line in the list, and what its own help adds to that.
_ACTIONS = {
    "list": (
        "print who is enrolled, when each was last heard, and the unused tickets",
        f"The result is CSV. {_ANY_TIME}",
    ),
    "tickets": (
        "print a new ticket for each label in a file",
        "A ticket enrols one device, and a label is your own name for that device. Keep the CSV that is "
        f"printed, since the aggregator has only the tickets' hashes. It needs `init --tickets`. {_RUNNING}",
    ),
    "cancel": ("withdraw a ticket that is unused", f"If a device has used it, see `revoke`. {_RUNNING}"),
    "replace": (
        "print a new ticket for a label, and revoke its old device",
        f"Use it for a broken device, or a ticket that has leaked. {_RUNNING}",
    ),
    "suspend": (
        "refuse a participant's reports for a while",
        f"Its device keeps them until `resume`. {_RUNNING}",
    ),
    "resume": ("take a suspended participant's reports again", _RUNNING),
    "revoke": (
        "refuse a participant from now on",
        f"This cannot be undone. Its stored reports stay; `erase` removes them too. {_RUNNING}",
    ),
    "erase": (
        "revoke a participant, and remove its reports and label from the log",
        "This cannot be undone. Published estimates stay, and the command lists what may still hold the "
        f"reports, such as backups. {_RUNNING}",
    ),
    "retune": (
        "switch to a study with another model or more groups",
        f"What devices use must stay the same; `new --like` and `fit --like` write such a study. {_RUNNING}",
    ),
    "rotate-invite": (
        "replace the invite's token",
        "Use it if the invite has leaked. Those who are enrolled stay, and new devices need the new "
        f"invite. {_RUNNING}",
    ),
    "rotate-token": (
        "replace the operator's token",
        f"The old one stops working, with no restart. {_ANY_TIME}",
    ),
    "rotate-reader-token": (
        "replace the token that only reads estimates",
        f"The old one stops working, with no restart. Copy the new reader.token to Prometheus. {_ANY_TIME}",
    ),
    "rotate-gateway-token": (
        "replace the gateway's token",
        f"The old one stops working, with no restart. Devices keep their pseudonyms. {_ANY_TIME}",
    ),
    "rotate-certificate": (
        "renew the server's certificate",
        "It needs no restart and no new invite. Your own must be from the same authority as before. "
        f"{_ANY_TIME}",
    ),
    "backup": (
        "copy the folder and its log",
        "The daemon may keep running. The copy is checked, and `dpfilter serve` runs from it.",
    ),
    "check": (
        "look for damage in a folder or a backup",
        f"It reads the settings, the study and every entry of the log, and changes none. {_ANY_TIME}",
    ),
    "restored": (
        "say that the log was put back to an earlier state",
        f"Use it after restoring a snapshot in place, which the daemon cannot notice by itself. {_STOPPED}",
    ),
    "release-tickets": (
        "let unused tickets enrol again after a restore",
        "First repeat every `cancel`, `replace`, `suspend`, `revoke` and `erase` since the backup. "
        f"{_RUNNING}",
    ),
    "migrate": (
        "move the log from SQLite to NATS JetStream",
        f"Several processes can then share the work. It needs the `nats` extra. {_STOPPED}",
    ),
    "ingest-folder": (
        "make a folder with only what an ingest machine needs",
        "Copy it to a machine that runs `dpfilter serve --role ingest`, with the log on NATS.",
    ),
    "gateway-folder": (
        "make a folder with only what a gateway's machine needs",
        "Copy it to the machine that runs `dpfilter gateway`. Keep it secret: it holds a token.",
    ),
}


def configure(parser: argparse.ArgumentParser) -> None:
    describe(
        parser,
        """
        Look after an aggregator: its participants, tickets, secrets and log. Each action takes the
        aggregator's folder first, and has its own --help.
        """,
        "dpfilter admin list data",
        "dpfilter admin tickets data meters.csv > tickets.csv",
        "dpfilter admin backup data backups/monday",
    )
    actions = parser.add_subparsers(title="actions", dest="action", required=True, metavar="ACTION")
    each = {}
    for name, (summary, more) in _ACTIONS.items():
        each[name] = actions.add_parser(name, help=summary)
        describe(each[name], f"{summary[0].upper()}{summary[1:]}. {more}")
        add_folder_argument(each[name])
    shipped = "after a restore: take over the token of this invite, which apps already have"
    each["rotate-invite"].add_argument("--invite", metavar="FILE", type=Path, help=shipped)
    add_certificate_options(each["rotate-certificate"])
    who = "the participant's pseudonym, its ticket's label, or its id at a gateway"
    for name in ("suspend", "resume", "revoke", "erase"):
        each[name].add_argument("participant", metavar="WHO", type=participants.name, help=who)
    participants.configure(each)
    each["retune"].add_argument("study", metavar="STUDY", type=Path, help="the new study file")
    for name in ("backup", "ingest-folder", "gateway-folder"):
        each[name].add_argument(
            "target", metavar="NEW_DIR", type=Path, help="the folder to make; it must be new or empty"
        )
    each["migrate"].add_argument(
        "url", metavar="URL", help="the NATS servers: nats://HOST:PORT, or several with commas"
    )


def run(args: argparse.Namespace) -> None:
    folder = Folder(args.folder)
    folder.check()  # first, in case the arguments are swapped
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
            added = admin.retune(folder, load_study(args.study))
            note("The new study applies from the next step to close.")
            if added:
                note(f"It adds {len(added):,} group(s), which cannot be removed: {quoted(added)}.")
        case "backup":
            asyncio.run(admin.back_up(folder, args.target))
            note(f"{args.target} is a whole copy: `dpfilter serve` runs from it.")
            warn_if_masked(Study.load(folder.study_file))
        case "check":
            note(f"No damage was found in the log's {asyncio.run(admin.check(folder)):,} entries.")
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
