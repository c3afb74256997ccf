"""The live page, in headless Chromium."""

import os
import signal
from contextlib import closing

import numpy as np
import pytest
from playwright.sync_api import expect

from rigs.canvas import painted
from rigs.masked import Helper, grouped
from rigs.processes import Server, eventually
from rigs.site import START, Site, level

NAME = "<img src=x onerror=alert(1)> & <b>co</b>"


@pytest.fixture
def page(browser):
    with closing(browser.new_page(viewport={"width": 360, "height": 740}, has_touch=True)) as page:
        yield page


def test_the_page_asks_for_the_token_updates_live_and_keeps_text_as_text(page, tmp_path):
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    renamed = [
        (f"{key} = {old}", f"{key} = {new}")
        for key, old, new in (
            ("name", '"level"', f'"{NAME}"'),
            ("names", '["level"]', '["<i>x</i>"]'),
            ("readings", '["depth"]', '["<b>y"]'),
        )
    ]
    with Site(tmp_path, level(*renamed)) as site:
        page.goto(f"http://{site.daemon.http}/")
        page.fill("#token", "wrong")
        page.press("#token", "Enter")
        expect(page.locator("#refused")).to_be_visible()
        expect(page.locator("main")).to_be_hidden()
        page.fill("#token", site.folder.operator_token)
        page.press("#token", "Enter")
        expect(page.locator("h1")).to_have_text(NAME)
        expect(page.locator("#terms")).to_contain_text("ε = 1, δ = 1e-05")
        expect(page.locator("#hidden")).to_contain_text("<b>y")
        expect(page.locator("#learned")).to_contain_text("after 30 days")
        expect(page.locator("#longer")).to_contain_text("for ever: not hidden")
        assert page.locator("body img, body b, body i").count() == 0

        clients = [site.client() for _ in range(8)]
        for count in (1, 2):
            clients[count - 1].send({START + count: 2.0})
            site.close(START + count)
            expect(page.locator("#participants")).to_have_text(str(count))
        assert float(page.inner_text(".value")) == pytest.approx(site.estimate().value[0], abs=0.06)
        eventually(lambda: painted(page, "--line"))
        assert not painted(page, "--warn")
        expect(page.locator("#misfit")).to_be_hidden()

        rng = np.random.default_rng(0)
        for client in clients:
            client.send({step: rng.normal(0, 4) for step in range(START + 3, START + 60)})
        site.close(START + 59)
        expect(page.locator("#misfit")).to_be_visible()
        expect(page.locator("#misfit")).to_contain_text("the model does not fit")
        expect(page.locator("#state")).to_have_text("not trusted")
        eventually(lambda: painted(page, "--warn"))
        expect(page.locator("#legend li:visible")).to_have_text(
            ["Estimate, 95% band", "Not trusted or incomplete"]
        )
        page.tap(".u-over", position={"x": page.locator(".u-over").bounding_box()["width"] - 2, "y": 150})
        expect(page.locator(".readout")).to_contain_text("Not trusted: the model does not fit")
        expect(page.locator("#groups")).to_be_hidden()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        with page.expect_download() as download:
            page.click("#download")
        assert download.value.path().read_text() == site.get("/estimates.csv", site.folder.operator_token)[1]
    expect(page.locator("#state")).to_have_text("no connection")
    assert not errors
    assert all(url.startswith(f"http://{site.daemon.http}/") for url in requests)


def test_the_page_says_that_sums_are_discarded(page, tmp_path):
    helper = Helper(tmp_path, level())
    with helper, Site(tmp_path, helper.study, helper_token=helper.token, public_estimates=True) as site:
        site.client(sealed_key=helper.seal(os.urandom(32))).send({START: 1.0})  # with no mask
        site.close(START)
        page.goto(f"http://{site.daemon.http}/")
        expect(page.locator("#misfit")).to_contain_text("a masked sum was discarded")
        expect(page.locator("#state")).to_have_text("masked sums are being discarded")
        expect(page.locator(".band")).to_have_text("no estimate")


def test_the_figure_is_marked_stale_soon_after_the_daemon_freezes(page, tmp_path):
    with Server(tmp_path / "log", "demo", "--serve", "--participants", 1) as demo:
        page.goto(demo.ready.split()[-1])
        expect(page.locator(".band")).to_contain_text("±")
        expect(page.locator("#state")).to_have_text("live")
        demo.process.send_signal(signal.SIGSTOP)
        try:
            # Sooner than the 30 s after which a request is given up, which says "no connection".
            expect(page.locator("#state")).to_contain_text("stale", timeout=15_000)
            expect(page.locator("figcaption").get_by_text("stale")).to_be_in_viewport()
            page.click("#zoom-in")
            assert "stale" in page.inner_text("figcaption")
        finally:
            demo.process.send_signal(signal.SIGCONT)
        expect(page.locator("figcaption")).not_to_contain_text("stale")
        assert demo.terminate() == 0


@pytest.fixture(scope="module")
def streets(tmp_path_factory):
    names = [f"Substation Nord-Ost at the old gasworks, transformer {i}, feeder {i}" for i in range(30)]
    study = grouped("O'Neil Street", "St John\u2019s\u2013East", "W" * 70, *names)
    with Site(tmp_path_factory.mktemp("streets"), study, public_estimates=True) as site:
        site.client(group=names[0]).send({START: 1.0})
        site.close(START)
        yield site


def test_long_names_are_shown_whole(page, streets):
    page.goto(f"http://{streets.daemon.http}/")
    expect(page.locator(".group-name").first).to_be_visible()
    whole = """() => [...document.querySelectorAll(".group-name")].every((name) => {
      const own = name.getBoundingClientRect(), row = name.parentNode.getBoundingClientRect();
      return name.scrollWidth <= name.clientWidth && own.top >= row.top && own.bottom <= row.bottom;
    })"""
    for width in 1400, 320:
        page.set_viewport_size({"width": width, "height": 740})
        for key in "End", "Home":
            page.press("#group-list", key)
            eventually(lambda: page.evaluate(whole), 10)
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_search_ignores_the_shape_of_apostrophes_and_dashes(page, streets):
    page.goto(f"http://{streets.daemon.http}/")
    for typed, name in zip(("o\u2019neil", "john's-east"), streets.study.groups, strict=False):
        page.fill("#search", typed)
        assert page.locator(".group-name").all_inner_texts() == [name]


def test_the_notice_of_a_failed_download_goes_away(page, streets):
    page.clock.install()
    page.goto(f"http://{streets.daemon.http}/")
    page.route("**/estimates.csv*", lambda route: route.abort())
    page.click("#download")
    expect(page.locator("#download")).to_contain_text("failed")
    page.clock.fast_forward(10_000)
    assert page.inner_text("#download") == "every step"
