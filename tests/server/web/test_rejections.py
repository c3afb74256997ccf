"""Who fails their proofs, in the metrics and on the page."""

import json
from contextlib import closing

import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from rigs.gateway import deliver, packet
from rigs.masked import Helper, grouped
from rigs.site import START, Site

GROUP = "<b>north</b>"


@pytest.fixture(scope="module")
def failing(tmp_path_factory):
    """Public estimates, a participant that is failing, and a gateway's device that failed long ago."""
    helper = Helper(root := tmp_path_factory.mktemp("failing"), grouped(GROUP), proofs=True)
    with helper, Site(root, helper.study, helper_token=helper.token, public_estimates=True) as site:
        faulty = packet(site.study, START, words=(), sealed_key=bytes(80), proof=b"?", group=GROUP)
        deliver(site, ("old", faulty))
        (old,), new = (
            site.daemon.enrolment.devices_named(["old"]),
            site.client(sealed_key=b"1" * 80, group=GROUP),
        )
        new.send({START + 29: 0.0, START + 30: 0.0}, values=[], proofs=[b"?"] * 2)
        site.close(START + 30)
        yield site, str(old.id), str(new.id)


def samples(text):
    families = text_string_to_metric_families(text)
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def test_anybody_gets_the_counts_and_only_the_operator_the_pseudonyms(failing):
    site, old, new = failing
    for path in ("/metrics", "/metrics/estimates", "/rejections.json"):
        for token in (None, "wrong", site.folder.token_file_of("reader").read_text().strip()):
            status, text = site.get(path, token)
            assert status == 200 and old not in text and new not in text
    public = samples(site.get("/metrics")[1])
    assert (public["dpfilter_rejected_reports_total",], public["dpfilter_participants_failing",]) == (3, 1)
    own = samples(site.get("/metrics/estimates", site.folder.operator_token)[1])
    assert [own["dpfilter_participant_rejected_reports_total", who] for who in (old, new)] == [1, 2]
    assert own["dpfilter_participant_rejected_step", new] == START + 30
    assert json.loads(site.get("/rejections.json", site.folder.operator_token)[1]) == {
        "reports": 3,
        "participants": 2,
        "failing": 1,
        "latest": [
            {"pseudonym": new, "group": GROUP, "reports": 2, "last_step": START + 30},
            {"pseudonym": old, "group": GROUP, "reports": 1, "last_step": START},
        ],
    }


def test_the_page_names_them_to_the_operator(failing, browser):
    site, old, new = failing
    with closing(browser.new_page(viewport={"width": 360, "height": 740})) as page:
        page.goto(f"http://{site.daemon.http}/")
        expect(page.locator("#failing")).to_contain_text("1 participant lately")
        expect(page.locator("#rejected-count")).to_have_text("3 from 2 participants")
        expect(page.locator("#rejected")).to_be_hidden()
        page.evaluate("token => sessionStorage.setItem('token', token)", site.folder.operator_token)
        expect(page.locator("#rejected td:first-child")).to_have_text([new, old])
        expect(page.locator("#rejected td:nth-child(2)")).to_have_text([GROUP] * 2)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
