"""The operator's side of issuing tickets. They are drawn here, and the daemon is sent only their digests."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dpfilter_sdk import InputError, StateError
from dpfilter_sdk._proto import admin_pb2 as pb

from ..deployment.folder import Folder
from ..registry.ticket_text import MAX_ISSUE, new_ticket, ticket_digest
from .actions import AdminClient

ATTEMPTS = 3  # for each part; the same digests again change nothing


class Order(NamedTuple):
    label: str
    group: str = ""
    ticket: str = ""  # one that was printed before, or else empty


def issue(
    folder: Folder,
    orders: Sequence[Order],
    mode: "pb.IssueMode" = pb.ISSUE_MODE_NEW,
    skip_known: bool = False,
) -> Iterator[list[Order]]:
    """Yield the tickets in parts, each once it is in the log. Nothing is issued unless all can be checked."""
    orders = [order._replace(ticket=order.ticket or new_ticket()) for order in orders]
    wanted = _digests(orders)
    starts = range(0, len(orders), MAX_ISSUE)
    with AdminClient(folder) as daemon:

        def send(at: int, check_only: bool) -> list[tuple[Order, pb.Issued]]:
            part = slice(at, at + MAX_ISSUE)
            request = pb.IssueTicketsRequest(tickets=wanted[part], mode=mode, check_only=check_only)
            answer = daemon.ask("IssueTickets", request, attempts=1 if check_only else ATTEMPTS)
            return list(zip(orders[part], answer.tickets, strict=True))

        known = [order.label for at in starts for order, result in send(at, True) if not result.valid]
        if known and mode == pb.ISSUE_MODE_NEW and not skip_known:
            raise InputError(
                f"{len(known):,} of the {len(orders):,} labels have had a ticket, such as {known[0]!r}, "
                "so none was issued; give --skip-known to leave those out, or --reissue if their "
                "unused tickets are lost"
            )
        for at in starts:
            try:
                answers = send(at, False)
            except (InputError, StateError) as error:
                if mode == pb.ISSUE_MODE_REPLACE:  # running that again is all it takes
                    raise
                raise StateError(
                    f"{error}. The tickets printed so far are valid. From the label {orders[at].label!r} on, "
                    "some may be issued and lost: run the command again for those labels, with --reissue"
                ) from None
            yield [order._replace(group=result.group) for order, result in answers if result.valid]


def _digests(orders: Sequence[Order]) -> list[pb.NewTicket]:
    wanted: dict[str, pb.NewTicket] = {}
    for label, group, ticket in orders:
        if not (digest := ticket_digest(ticket)):
            raise InputError(
                f"the ticket of {label!r} is not one that dpfilter printed; leave its cell empty"
            )
        if digest in wanted:
            raise InputError(f"the labels {wanted[digest].label!r} and {label!r} have the same ticket")
        wanted[digest] = pb.NewTicket(label=label, group=group, digest=digest)
    return list(wanted.values())
