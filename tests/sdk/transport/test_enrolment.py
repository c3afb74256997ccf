"""Groups, tickets and proofs, as they cross the wire."""

import os
from dataclasses import replace

import pytest

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.mechanisms.local import LocalNoise
from dpfilter_sdk.transport import backoff
from rigs.frames import sdk_variables
from rigs.processes import eventually

TICKET = "k3J9-secret-ticket"
FEEDERS = """
format = 2
name = "feeders"
period = 1
[privacy]
epsilon = 1.0
delta = 1e-5
[estimate]
groups = ["north", "Orl\u00e9ans"]
[models.home]
readings = ["energy"]
bounds = [[0, 20]]
rho = 1.0
"""


def test_the_group_and_the_ticket_are_sent_in_their_normal_form(wire, join):
    join(Study.loads(FEEDERS), group="Orle\u0301ans", ticket=f"{TICKET}\n")
    (sent,) = eventually(lambda: wire.enrolments)
    assert (sent.group, sent.ticket) == ("Orl\u00e9ans", TICKET)


def test_a_study_without_groups_leaves_the_group_to_the_aggregator(wire, join):
    join(group="east")
    assert eventually(lambda: wire.enrolments)[0].group == "east"


@pytest.mark.parametrize(
    "options",
    [
        {"group": "east"},
        {"group": ""},
        {"group": 3},
        {"ticket": f"{TICKET}\u00e9"},
        {"ticket": TICKET * 99},
        {"ticket": TICKET.encode()},
        {"rho": 0.001},
    ],
)
def test_a_bad_argument_is_named_and_the_error_holds_no_ticket(join, options):
    with pytest.raises(InputError, match=f"^{next(iter(options))} must") as caught:
        join(Study.loads(FEEDERS), **{"ticket": TICKET} | options)
    assert TICKET not in sdk_variables(caught.value)


def test_a_refused_ticket_is_shown_and_tried_again_and_reports_are_kept(wire, join, monkeypatch):
    monkeypatch.setattr(backoff, "FIRST_AFTER_REFUSAL", 0.05)
    wire.refusals["Enrol"] = "PERMISSION_DENIED", f"the ticket {TICKET} has been used"
    me = join(ticket=TICKET)
    me.report([1.0], at=1)
    assert eventually(lambda: me.status.last_error).endswith("the ticket ... has been used")
    assert (me.status.pending, me.status.revoked) == (1, False)
    wire.refusals.clear()
    assert me.flush(30) and wire.steps == [1]


def test_proofs_are_stored_and_resent_unchanged_in_batches_that_fit(down, join, monkeypatch):
    proofs, release = [os.urandom(16_000) for _ in range(150)], LocalNoise.release

    def with_proof(self, step, *rest):
        (report,), memory = release(self, step, *rest)
        return [replace(report, proof=proofs[step])], memory

    monkeypatch.setattr(LocalNoise, "release", with_proof)
    with join() as me:
        for step in range(len(proofs)):
            me.report([1.0], at=step)
        me.close(0)
    down.acks_to_lose = 1
    with down:  # which refuses a message over 1 MiB
        assert join().flush(30)
    assert down.raw[0] == down.raw[1]
    assert [proof for batch in down.batches[1:] for proof in batch.proofs] == proofs
