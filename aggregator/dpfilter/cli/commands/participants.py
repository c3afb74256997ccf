"""The actions of `dpfilter admin` that print a table: `list`, `tickets` and `replace`."""

import argparse
import csv
import sys
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from dpfilter.results.csv_rows import csv_text
from dpfilter.results.times import step_time
from dpfilter.server.admin.issuing import Order, issue
from dpfilter.server.admin.listing import STATES, list_columns, read_rows
from dpfilter.server.deployment.folder import Folder
from dpfilter_sdk import InputError
from dpfilter_sdk._proto import admin_pb2 as pb
from dpfilter_sdk.toml_file import MAX_NAME, is_name

from ..arguments import add_json_flag
from ..output import note, print_json


def name(text: str) -> str:
    """An argument that is a label or a group."""
    if not is_name(text):
        raise argparse.ArgumentTypeError(f"expected 1 to {MAX_NAME} printable characters")
    return text


def configure(actions: Mapping[str, argparse.ArgumentParser]) -> None:
    add = actions["list"].add_argument
    state = f"list only rows in this state: {', '.join(STATES)}; repeat it for more"
    add("--state", metavar="STATE", choices=STATES, action="append", help=state)
    device = "list only the device with this id at a gateway; repeat it for more"
    add("--device", metavar="ID", type=name, action="append", help=device)
    add(
        "--devices",
        metavar="FILE",
        type=Path,
        help="like --device, for each id in this table's column `label`",
    )
    tickets = actions["tickets"]
    labels = "a table with a row for each device, in the columns `label` and, if you like, `group`"
    tickets.add_argument("file", metavar="FILE", type=Path, help=labels)
    tickets.add_argument(
        "--encoding", metavar="NAME", help="the file's encoding, if it is neither UTF-8 nor UTF-16"
    )
    add = tickets.add_mutually_exclusive_group().add_argument
    add(
        "--skip-known",
        action="store_true",
        help="leave out the labels that have had a ticket, as after adding rows",
    )
    add(
        "--reissue",
        action="store_true",
        help="like --skip-known, but also replace unused tickets, as after losing them",
    )
    for action in ("cancel", "replace"):
        actions[action].add_argument("label", metavar="LABEL", type=name, help="the ticket's label")
    actions["replace"].add_argument(
        "--group", metavar="NAME", type=name, help="the new device's group (default: the old one's)"
    )
    for action in ("list", "tickets", "replace"):
        add_json_flag(actions[action], rows=True)


def _table(columns: Sequence[str], as_json: bool) -> Callable[[Mapping[str, Any]], object]:
    """Print the header, and return what prints a row."""
    if as_json:
        return print_json
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(columns)
    return lambda row: writer.writerow(
        [csv_text(cell) if isinstance(cell := row[column], str) else cell for column in columns]
    )


def _read_orders(path: Path, encoding: str | None = None) -> list[Order]:
    from dpfilter.tables.lists import read_labels  # only the actions that read a table pay for pandas

    notes: list[str] = []
    orders = [Order(row.name, row.group, row.ticket) for row in read_labels(path, encoding, notes)]
    for text in notes:
        note(f"{path}: {text}")
    return orders


async def print_list(folder: Folder, args: argparse.Namespace) -> None:
    ids = args.device
    if args.devices:
        ids = [*(ids or ()), *(order.label for order in _read_orders(args.devices))]
    async with folder.reading() as (log, study):
        rows = await read_rows(log, study, ids)
    shown, failing = list_columns(study), 0
    write, counts = _table([*shown, "last_heard"], args.json), Counter[str]()
    time_of = cache(lambda step: None if step is None else step_time(step, study.period))
    for row in rows:
        counts[row.state] += 1
        failing += bool(row.rejected)
        if not args.state or row.state in args.state:
            text = None if row.participant is None else str(row.participant)  # JavaScript rounds the number
            write(
                dict(zip(shown, row, strict=False))
                | {"last_heard": time_of(row.last_step), "pseudonym": text}
            )
    note(", ".join(f"{counts[state]:,} {state}" for state in STATES if counts[state]) or "nobody is enrolled")
    if failing:
        note(f"{failing:,} participant(s) sent reports that failed their proofs: see the column `rejected`.")
    if counts["held"]:
        note(
            "Tickets are held back since a restore. "
            "docs/guides/tickets.md says what to do before `release-tickets`."
        )


def print_tickets(folder: Folder, args: argparse.Namespace) -> None:
    orders = _read_orders(args.file, args.encoding)
    mode = pb.ISSUE_MODE_REISSUE if args.reissue else pb.ISSUE_MODE_NEW
    columns = Order._fields if any(order.group for order in orders) else ("label", "ticket")
    write, count = None, 0
    for part in issue(folder, orders, mode, args.skip_known):
        write = write or _table(columns, args.json)
        for order in part:
            write(order._asdict())
        sys.stdout.flush()
        count += len(part)
    note(f"Printed {count:,} ticket(s). Keep them safe: the aggregator has only their hashes.")
    if (loose := [order.label for order in orders if not order.group]) and len(loose) < len(orders):
        note(
            f"{len(loose):,} label(s) have no group in the file, such as {loose[0]!r}. "
            "Until a device has enrolled, `admin replace --group` can still give it one."
        )
    if count < len(orders):
        why = "whose tickets are used or cancelled" if args.reissue else "that have had a ticket"
        note(f"Left out {len(orders) - count:,} label(s) {why}; `admin replace` gives one a new ticket.")


def print_replacement(folder: Folder, args: argparse.Namespace) -> None:
    (issued,) = issue(folder, [Order(args.label, args.group or "")], pb.ISSUE_MODE_REPLACE)
    if not issued:
        raise InputError("the new ticket was withdrawn at once, by another command")
    _table(Order._fields, args.json)(issued[0]._asdict())
    note("The label's old device is revoked, and its old ticket enrols nobody.")
    note("The new ticket needs a new state folder, also on the same device.")
