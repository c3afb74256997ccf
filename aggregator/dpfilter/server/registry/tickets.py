"""Which tickets exist and who holds them, as the log's control records say. No I/O is involved.

Every process applies the same records in the same order, so all agree on who won a race:

    tickets_only  from here on a device needs a ticket
    labels        the label of each ticket that the next record may issue
    tickets       issues tickets, if its `serial` shows that its writer had seen every earlier change
    claim         a device asks for a ticket; the first stands, and only its winner is then enrolled
    claims        the same for many, whose gateway vouches that the tickets' labels are their ids
    cancel        withdraws a ticket, unless it is claimed
    forget        withdraws tickets and drops their labels; `forgotten` says that the log is rid of those
    restored      holds all unused tickets back, until `release`

A ticket is known by its digest. Labels are personal data, so they have records of their own, which an
erasure rewrites. No rule depends on a label: the rest of the log must mean the same without it.
"""

from dataclasses import dataclass
from typing import Any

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
        self.forgetting = 0  # the serial of the last `forget`, while its labels may still be in the log
        self.remains: list[str] = []  # where the labels last forgotten may remain
        self._offered: dict[str, str] = {}  # labels whose tickets are not issued yet

    def latest(self, label: str) -> Ticket | None:
        return self.by_label[label][-1] if label in self.by_label else None

    def apply(self, record: dict[str, Any]) -> None:
        match record["type"]:
            case "tickets_only":
                self.required = True
            case "labels":
                for digest, label in record["labels"].items():
                    if ticket := self.by_digest.get(digest):
                        self._name(ticket, label)
                    elif record["serial"] == self.serial:
                        self._offered[digest] = label
            case "tickets" if record["serial"] == self.serial:
                for digest, group, replaced in record["tickets"]:
                    self._issue(digest, group, self.by_digest.get(replaced))
                self._advance()
            case "claim":
                self._claim(self.by_digest[record["ticket"]], record["id"])
            case "claims":
                for who, digest in record["claims"]:
                    self._claim(self.by_digest[digest], who)
            case "cancel" if (ticket := self.by_digest[record["ticket"]]).unused:
                ticket.spent = True
            case "leave" | "revoke" | "erase" if ticket := self.by_holder.get(record["id"]):
                ticket.spent = True
            case "forget":
                for digest in record["tickets"]:
                    self._forget(self.by_digest[digest])
                self._advance()
                self.forgetting = self.serial
            case "forgotten" if record["serial"] == self.forgetting:
                self.forgetting, self.remains = 0, record["remains"]
            case "restored" | "release" as kind:
                self.held = self.required and kind == "restored"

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
