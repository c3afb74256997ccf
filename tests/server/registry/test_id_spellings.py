"""One id in several encodings, also where release 2 enrolled it byte for byte."""

from contextlib import closing

import pytest

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.gateway.client import Delivery
from dpfilter.server.gateway.mqtt.deferred import Deferred
from dpfilter.server.gateway.mqtt.topics import TopicFilter
from dpfilter.server.registry.devices import Newcomer, device_records, keyed_pseudonyms
from rigs.gateway import deliver, packet
from rigs.site import START, Site, admin, level
from rigs.tickets import issue, listed, rows_of

pytestmark = pytest.mark.usefixtures("quick_stops")
FIRST, SECOND = packet(level(), START), packet(level(), START + 1)
COMPOSED, DECOMPOSED, MIXED = "r\xe9s\xe9", "re\u0301se\u0301", "r\xe9se\u0301"
SPELLINGS = DECOMPOSED, COMPOSED, MIXED, f" {COMPOSED} "


def enrol_bytes(site, *ids):
    """Write the record that release 2 wrote for these ids, and return their pseudonyms."""
    deliver(site, ("", FIRST))  # the first call makes the secret
    enrolment = site.daemon.enrolment
    found = keyed_pseudonyms(enrolment.devices.secret, [each.encode() for each in ids]).tolist()
    site.servers.call(
        site.daemon.registry.record_all([*device_records("tank", [Newcomer(n, "", b"") for n in found])])
    )
    return found


def require_tickets(site):
    file = site.folder.settings_file
    file.write_text(file.read_text().replace("tickets = false", "tickets = true"))
    site.folder = Folder(site.folder.path)
    site.restart()


def senders(site):
    return sorted({int(row["participant"]) for row in site.export("--reports")})


@pytest.mark.parametrize("tickets", [False, True])
def test_every_spelling_is_one_participant(tmp_path, tickets):
    with Site(tmp_path, tickets=tickets) as site:
        if tickets:
            issue(site, f"label\n{COMPOSED}\n")
        assert deliver(site, *((each, FIRST) for each in SPELLINGS)) == ["stored"] * 4
        assert deliver(site, (MIXED, SECOND)) == ["stored"]
        assert len(senders(site)) == site.daemon.enrolment.active == 1
        admin(site, "revoke", COMPOSED)
        assert deliver(site, *((each, SECOND) for each in SPELLINGS)) == ["revoked"] * 4


def test_an_id_is_as_long_as_its_normal_form_and_a_bad_one_stays_bad(site):
    longest = "e\u0301" * 200
    assert TopicFilter("+").sender(longest) == (longest, "")
    bad = longest + "e", "\xe9\n", "\xe9" + " " * 900 + "b", "\xe9\ud800"
    assert deliver(site, *((each, FIRST) for each in (longest, *bad))) == ["stored"] + ["malformed"] * 4


def test_a_device_enrolled_under_a_decomposed_id_stays_the_same_participant(site):
    enrolled = enrol_bytes(site, DECOMPOSED)
    assert deliver(site, *((each, FIRST) for each in SPELLINGS)) == ["stored"] * 4
    assert (senders(site), site.daemon.enrolment.active) == (enrolled, 1)


def test_spellings_that_were_enrolled_apart_each_keep_their_participant(site):
    for spelling, who in zip(SPELLINGS, enrol_bytes(site, *SPELLINGS), strict=True):
        assert who not in senders(site)
        deliver(site, (spelling, FIRST))
        assert who in senders(site)
    assert site.daemon.enrolment.active == 4


def test_its_ticket_is_tied_to_it_and_is_no_second_way_in(site):
    (who,) = enrol_bytes(site, DECOMPOSED)
    require_tickets(site)
    issue(site, f"label\n{COMPOSED}\n")
    assert listed(site, "participant", "label") == [(str(who), COMPOSED)]
    admin(site, "revoke", COMPOSED)
    assert deliver(site, *((each, FIRST) for each in SPELLINGS)) == ["revoked"] * 4
    admin(site, "replace", DECOMPOSED)
    assert deliver(site, *((each, FIRST) for each in SPELLINGS)) == ["stored"] * 4
    assert len(senders(site)) == 1 and who not in senders(site)


@pytest.mark.parametrize("revoked", [False, True])
def test_a_ticket_that_was_never_tied_to_it_undoes_no_revocation_and_can_be_replaced(tmp_path, revoked):
    with Site(tmp_path, tickets=True) as site:
        issue(site, f"label\n{COMPOSED}\n")
        (who,) = enrol_bytes(site, DECOMPOSED)
        if revoked:
            admin(site, "revoke", who)
            assert deliver(site, (DECOMPOSED, FIRST), (COMPOSED, FIRST)) == ["revoked"] * 2
        admin(site, "replace", COMPOSED)
        assert deliver(site, (DECOMPOSED, FIRST)) == ["stored"]
        assert site.daemon.enrolment.member(who).gone and site.daemon.enrolment.active == 1


def test_an_erasure_removes_deferred_packets_in_every_spelling(site):
    deliver(site, (COMPOSED, FIRST))
    with closing(Deferred(site.folder.deferred_file)) as deferred:
        deferred.add([*(Delivery(each, SECOND) for each in SPELLINGS), other := Delivery("rese", SECOND)], 0)
        admin(site, "erase", COMPOSED)
        assert deferred.due(1) == [other]


@pytest.mark.parametrize("stored", [COMPOSED, DECOMPOSED])
def test_admin_commands_take_every_spelling(site, stored):
    (who,) = enrol_bytes(site, stored)
    for each in SPELLINGS:
        assert rows_of(admin(site, "list", "--device", each))[0]["participant"] == str(who)
        admin(site, "suspend", each)
        assert deliver(site, (stored, FIRST)) == ["suspended"]
        admin(site, "resume", each)
    assert deliver(site, (stored, FIRST)) == ["stored"]
    admin(site, "erase", MIXED)
    assert not site.export("--reports")


def test_a_restored_copy_bars_every_spelling_ahead(site):
    deliver(site, ("a", FIRST))
    admin(site, "backup", site.root / "copy")
    site.folder = Folder(site.root / "copy")
    site.restart()
    enrolment = site.daemon.enrolment
    admin(site, "revoke", keyed_pseudonyms(enrolment.devices.secret, [DECOMPOSED.encode()])[0])
    admin(site, "revoke", "u\u0308")
    assert deliver(site, *((each, SECOND) for each in (*SPELLINGS, "\xfc", "u\u0308"))) == ["revoked"] * 6
