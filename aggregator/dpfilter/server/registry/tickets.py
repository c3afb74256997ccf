"""Which tickets exist and who holds them, as the log's control records say. No I/O is involved.

Every process applies the same records in the same order, so all agree on who won a race: the first claim
to a ticket stands, and only its winner is then enrolled.

A ticket is known by its digest. Labels are personal data, so they have records of their own, which an
erasure rewrites. No rule depends on a label: the rest of the log must mean the same without it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ..log import control

MOVED = -1  # the serial of labels that an erasure appended again


@dataclass(slots=True)
class Ticket:
    digest: str
    number: int  # in the order of issue
    group: str
    label: str = ""
    holder: int | None = None  # the pseudonym of the device that used it
    spent: bool = False  # it was withdrawn, or its holder is gone for good
    forgotten: bool = False

    @property
    def unused(self) -> bool:
        return self.holder is None and not self.spent


class Tickets:
    def __init__(self) -> None:
        self.required = False
        self.held = False  # this log was restored, so a ticket that looks unused may not be
        self.serial = 0  # counts the changes to which labels have tickets
        self.by_digest: dict[str, Ticket] = {}
        self.by_holder: dict[int, Ticket] = {}
        self.by_label: dict[str, list[Ticket]] = {}  # oldest first; all but the last are spent
        self.forgetting = 0  # the serial of the last `Forget`, while its labels may still be in the log
        self.remains: Sequence[str] = []  # where the labels last forgotten may remain
        self._offered: dict[str, str] = {}  # labels whose tickets are not issued yet

    def latest(self, label: str) -> Ticket | None:
        return self.by_label[label][-1] if label in self.by_label else None

    def apply(self, record: control.Record) -> None:
        match record:
            case control.Claim(digest, who):
                self._claim(self.by_digest[digest], who)
            case control.Claims(claims):
                for who, digest in claims:
                    self._claim(self.by_digest[digest], who)
            case control.Labels(serial, labels):
                for digest, label in labels.items():
                    if ticket := self.by_digest.get(digest):
                        self._name(ticket, label)
                    elif serial == self.serial:
                        self._offered[digest] = label
            case control.IssueTickets(serial, tickets) if serial == self.serial:
                for digest, group, replaced in tickets:
                    self._issue(digest, group, self.by_digest.get(replaced or ""))
                self._advance()
            case control.Cancel(digest) if self.by_digest[digest].unused:
                self.by_digest[digest].spent = True
            case control.Forget(digests):
                for digest in digests:
                    self._forget(self.by_digest[digest])
                self._advance()
                self.forgetting = self.serial
            case control.Forgotten(serial, remains) if serial == self.forgetting:
                self.forgetting, self.remains = 0, remains
            case control.RequireTickets():
                self.required = True
            case control.ReleaseTickets():
                self.held = False

    def spend(self, holder: int) -> None:
        if ticket := self.by_holder.get(holder):
            ticket.spent = True

    def _advance(self) -> None:
        self.serial += 1
        self._offered.clear()

    def _issue(self, digest: str, group: str, replaced: Ticket | None) -> None:
        if replaced:
            if replaced.holder is not None and not replaced.spent:  # a device used it just now
                return
            replaced.spent = True
        ticket = self.by_digest[digest] = Ticket(digest, len(self.by_digest), group)
        self._name(ticket, self._offered.get(digest, ""))

    def _name(self, ticket: Ticket, label: str) -> None:
        if label and not (ticket.label or ticket.forgotten):
            ticket.label = label
            (tickets := self.by_label.setdefault(label, [])).append(ticket)
            tickets.sort(key=lambda each: each.number)  # labels that were moved come out of order

    def _claim(self, ticket: Ticket, who: int) -> None:
        if ticket.unused and not self.held and who not in self.by_holder:
            ticket.holder, self.by_holder[who] = who, ticket

    def _forget(self, ticket: Ticket) -> None:
        if others := [each for each in self.by_label.pop(ticket.label, ()) if each is not ticket]:
            self.by_label[ticket.label] = others
        ticket.label, ticket.spent, ticket.forgotten = "", True, True
