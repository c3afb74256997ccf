"""Coming back after a revocation, and withdrawing."""

import threading

import pytest

from dpfilter_sdk import AlreadyReportedError, Participant, Study, read_packet
from rigs.masked import Helper
from rigs.site import START, Site, admin, level
from rigs.tickets import grouped, issue, listed, rows_of

LASTING = Study.loads(grouped().text + "lasting = 1000.0\nlasting_cycle = 1\n")


def report(me, step):
    me.report([1.0], at=START + step)
    return me.flush(30)


@pytest.mark.parametrize("knows", [True, False], ids=["told that it is revoked", "not yet told"])
def test_a_new_ticket_enrols_the_same_folder_with_its_noise_and_its_steps(tmp_path, knows):
    with Site(tmp_path, LASTING, tickets=True) as site:
        ticket = issue(site, "m1\n")["m1"]
        with site.participant("state", ticket=ticket) as me:
            assert report(me, -3)
            (new,) = rows_of(admin(site, "replace", "m1"))
            if knows:
                assert not report(me, -2)
        if knows:
            with site.participant("state", ticket=ticket) as me:
                assert me.status.revoked
        with site.participant("state", ticket=new["ticket"]) as me:
            assert report(me, -1) and not me.status.revoked and not me.status.last_error
            with pytest.raises(AlreadyReportedError):
                report(me, -3)
        with site.participant("state", ticket=new["ticket"]) as me:
            assert report(me, 0)
        assert listed(site, "state") == [("revoked",), ("enrolled",)]
        rows = site.export("--reports")
    assert [len({row[name] for row in rows}) for name in ("step", "participant")] == [3, 2]
    depths = [float(row["depth"]) for row in rows]
    assert max(depths) - min(depths) < 12 * LASTING.sigma()  # a second draw would be 4,000 sigma wide


def test_without_tickets_it_takes_the_apps_word_and_masks_go_on(tmp_path):
    with Helper(tmp_path, level()) as helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        with site.participant("state", rejoin=True) as me:
            assert report(me, -2)
            admin(site, "revoke", first := me.status.participant)
            assert not report(me, -1) and me.status.revoked  # the word was given before this revocation
        with site.participant("state", rejoin=True) as me:
            assert report(me, 0) and me.status.participant != first
        site.close(START)
        (row,) = site.export()
    assert row["participants"] == "1" and float(row["level"]) == pytest.approx(1, abs=8)


def test_a_report_that_the_old_participant_may_have_delivered_is_not_sent_again(tmp_path):
    with Site(tmp_path) as site:
        with site.participant("state") as me:
            assert report(me, -2)
        admin(site, "revoke", me.status.participant)
        with Participant(site.study, None, tmp_path / "state", send=lambda _: 1 / 0) as me:
            me.report([1.0], at=START - 1)
            me.close(0)
        with site.participant("state", rejoin=True) as me:
            assert report(me, 0) and me.status.refused == 1
        assert [int(row["step"]) - START for row in site.export("--reports")] == [-2, 0]


def test_a_withdrawal_sends_nothing_that_was_waiting_or_open(down, join):
    me = join()
    me.report([1.0], at=1)
    me.observe([1.0])
    assert not me.leave(0, discard=True)
    with down:
        assert me.leave(30)
    assert not down.steps and (me.status.released, me.status.dropped) == (1, 1)


def test_a_withdrawal_stops_a_parcel_of_packets_that_is_on_its_way(tmp_path):
    sent, sending, go_on = [], threading.Event(), threading.Event()
    with Participant(level(), None, tmp_path, send=lambda _: 1 / 0) as me:
        for step in range(5):
            me.report([1.0], at=step)
        me.close(0)

    def send(packet):
        sending.set()
        go_on.wait(30)
        sent.append(read_packet(packet))

    with Participant(level(), None, tmp_path, send=send) as me:
        assert sending.wait(30) and not me.leave(0, discard=True)
        go_on.set()
        assert me.leave(30)
    assert [each.leaving for each in sent] == [False, True]
    assert (me.status.stored, me.status.dropped) == (1, 4)
