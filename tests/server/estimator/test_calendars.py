"""A daemon's calendar goes through its log."""

import sys
from datetime import date

import pytest

from dpfilter import FleetFilter
from dpfilter.calendars.values import Calendar
from dpfilter.server.estimator import calendars
from dpfilter.server.log import Kind, control
from rigs.calendars import study_with
from rigs.grouped import Fleet, as_json
from rigs.site import Site, admin

pytestmark = pytest.mark.usefixtures("quick_stops")

PERIOD = 6 * 3600
FIRST = (date(2024, 3, 29) - date(1970, 1, 1)).days * 4  # Good Friday; the clocks change on the Sunday
PLAIN, LOCAL = study_with(PERIOD), study_with(PERIOD, timezone="Europe/Berlin", holidays="DE")


def site_at(root, study, log=None):
    site = Site(root, study, log)
    site.clock.now = (FIRST + 0.5) * PERIOD
    return site


def run(site, client, steps, library=None):
    for step in steps:
        site.clock.now = (step + 0.5) * PERIOD
        assert client.send({step: 1.0 + step % 4}) == ["stored"]
        site.close(step)
        if library:
            library.step([1.0 + step % 4])


def recorded(site):
    entries = site.servers.call(site.daemon.log.read(Kind.CONTROL, 0))
    return [each for entry in entries if (each := control.select(control.CalendarUsed, entry))]


def forecast(site, steps):
    return [as_json(*item) for item in site.servers.call(site.daemon.forecasts.ahead(steps))]


@pytest.mark.parametrize("shared", [False, True], ids=["sqlite", "nats"])
def test_a_running_study_gains_a_calendar_and_keeps_it_through_a_restart(tmp_path, request, shared):
    library = FleetFilter(PLAIN, start=FIRST * PERIOD)
    with site_at(tmp_path, PLAIN, request.getfixturevalue("nats_url") if shared else None) as site:
        run(site, client := site.client(), range(FIRST, FIRST + 4), library)
        assert not recorded(site)
        Fleet(site, None, None).retune(LOCAL)
        library.retune(LOCAL)
        run(site, client, range(FIRST + 4, FIRST + 6), library)
        site.restart(client)
        assert forecast(site, 12) == [as_json(*item) for item in enumerate(library.forecast(12), FIRST + 6)]
        run(site, client, range(FIRST + 6, FIRST + 14), library)
        assert forecast(site, 2) == [as_json(*item) for item in enumerate(library.forecast(2), FIRST + 14)]
        assert len(recorded(site)) == 1


def test_an_update_of_the_zones_changes_no_past_estimate(tmp_path, monkeypatch):
    with site_at(tmp_path, LOCAL) as site:
        run(site, client := site.client(), range(FIRST, FIRST + 14))
        monkeypatch.setattr(calendars, "calendar_of", lambda *_: Calendar((), (3600,), ()))
        run(site, client, range(FIRST + 14, FIRST + 16))
        assert [len(each.offsets) > 1 for each in recorded(site)] == [True, False]
    monkeypatch.setitem(sys.modules, "holidays", None)
    published, again = site.export(), site.export("--recompute")
    assert len(published) == 16
    assert again == published


def test_the_calendar_is_extended_as_the_years_pass(tmp_path):
    with site_at(tmp_path, LOCAL) as site:
        run(site, client := site.client(), [FIRST])
        site.close(FIRST + 4 * 365)
        run(site, client, [FIRST + 4 * 365 + 1])
        ends = [each.holidays[-1] for each in recorded(site)]
    assert ends[0] > (FIRST + 10_000) / 4  # the longest forecast
    assert ends[-1] - ends[0] in (365, 366)


def test_a_zone_that_the_daemon_does_not_know_is_refused(tmp_path, capsys):
    (path := tmp_path / "next.toml").write_text(LOCAL.text.replace("Europe/Berlin", "Europe/Atlantis"))
    with site_at(tmp_path, PLAIN) as site:
        admin(site, "retune", path, status=2)
        assert site.daemon.registry.current.study.text == PLAIN.text
    assert "'Europe/Atlantis' is not known" in capsys.readouterr().err
