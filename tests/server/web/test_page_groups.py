"""The live page with 1,000 groups, in headless Chromium."""

import json
import re
from contextlib import closing
from urllib.parse import parse_qs, urlencode, urlsplit

import pytest
from playwright.sync_api import expect

from rigs.canvas import painted
from rigs.feeders import ACCENTED, LAST, MARKUP, QUOTED
from rigs.processes import eventually
from rigs.site import START


@pytest.fixture
def page(browser, feeders):
    """Logged in, at UTC+9. It must break no rule of its policy, and ask nothing of another host."""
    faults, home = [], f"http://{feeders.daemon.http}/"
    with closing(browser.new_page(locale="en-GB", timezone_id="Asia/Tokyo", has_touch=True)) as page:
        page.add_init_script(f"sessionStorage.token = {json.dumps(feeders.folder.operator_token)}")
        page.on("pageerror", lambda error: faults.append(error))
        page.on(
            "console", lambda m: m.type == "error" and "status of 40" not in m.text and faults.append(m.text)
        )
        page.on("request", lambda request: request.url.startswith(home) or faults.append(request.url))
        page.goto(home)
        expect(page.locator("#key-forecast")).to_be_visible()
        yield page
    assert not faults


def served(site, path, **query):
    return site.get(f"{path}?{urlencode(query)}", site.folder.operator_token)[1]


def reads(page, row):
    """Whether the readout has this estimate, to the digits that it shows."""
    value, reach = map(float, re.search(r"(-?[\d.]+) ± ([\d.]+) m", page.inner_text(".readout")).groups())
    return (value, reach) == pytest.approx((row["value"][0], 1.96 * row["std"][0]), abs=0.06 * reach)


def chosen(page):
    return {
        key: value for key, (value,) in parse_qs(urlsplit(page.evaluate("location.href")).fragment).items()
    }


def test_groups_are_searched_sorted_and_opened(page, feeders):
    names = page.locator(".group-name")
    expect(page.locator("#group-count")).to_have_text("1,000")
    expect(page.locator("#groups")).to_contain_text("group is not hidden")
    expect(page.locator("#visible")).to_contain_text("Your group")
    assert names.count() < 40
    page.fill("#search", "FEEDER 9")
    expect(page.locator("#group-count")).to_have_text("267 of 1,000")
    assert names.all_inner_texts()[:3] == ["feeder 9", "feeder 19", "feeder 29"]
    page.press("#search", "ArrowDown")
    page.keyboard.press("End")
    page.keyboard.press("Enter")
    expect(page.locator("#subject")).to_have_text("feeder 995")
    expect(page.locator(".nothing")).to_be_visible()
    page.fill("#search", "北 evry")
    expect(names).to_have_text([ACCENTED])
    page.fill("#search", "nowhere")
    expect(page.locator("#no-groups")).to_be_visible()

    page.fill("#search", "")
    by_value = [MARKUP, QUOTED, "feeder 10", "feeder 9", ACCENTED]
    for order in by_value, by_value[::-1]:
        page.click("#sorts [data-key=value]")
        assert names.all_inner_texts()[:5] == order
    page.click("#sorts [data-key=participants]")
    assert names.all_inner_texts()[:2] == ["feeder 9", MARKUP]

    names.nth(1).click()
    expect(page.locator("#subject")).to_have_text(MARKUP)
    expect(page.locator("#participants")).to_have_text("2")
    assert float(page.inner_text(".value")) == pytest.approx(40, abs=3)
    expect(page.locator("#key-forecast")).to_be_visible()
    page.press(".chart", "ArrowLeft")
    assert reads(page, json.loads(served(feeders, "/estimates.json", group=MARKUP))["estimates"][-1])
    assert page.locator("body img, body b").count() == 0
    with page.expect_download() as download:
        page.click("#download")
    assert download.value.path().read_text() == served(feeders, "/estimates.csv", group=MARKUP)
    page.set_viewport_size({"width": 320, "height": 640})
    assert page.evaluate("document.documentElement.scrollWidth") <= 320
    page.go_back()
    expect(page.locator("#subject")).to_have_text("feeder 995")

    page.evaluate("location.hash = 'group=gone'")
    expect(page.locator("#trouble")).to_contain_text("no group 'gone'")
    page.click("#to-fleet")
    expect(page.locator("#participants")).to_have_text("8")
    expect(page.locator("#trouble")).to_be_hidden()


def test_the_chart_is_read_zoomed_and_moved(page, feeders):
    past = json.loads(served(feeders, "/estimates.json"))["estimates"]
    ahead = json.loads(served(feeders, "/forecast.json", steps=1))["estimates"]
    for scheme in "dark", "light":
        page.emulate_media(color_scheme=scheme)
        eventually(lambda: all(painted(page, name) for name in ("--line", "--line-back", "--forecast-back")))
    page.press(".chart", "ArrowLeft")
    assert reads(page, past[-1]) and "1 Jan 1970, 9:17:29" in page.inner_text(".readout").replace(" 09", " 9")
    page.press(".chart", "ArrowRight")
    assert reads(page, ahead[0]) and "Forecast" in page.inner_text(".readout")

    page.click("#pick-dates")
    page.fill("#from", "1970-01-01T09:16:45")
    page.fill("#to", "1970-01-01T09:17:25")
    page.press("#to", "Enter")
    assert chosen(page) == {"from": str(START + 5), "to": str(START + 45)}
    expect(page.locator("#key-forecast")).to_be_hidden()
    expect(page.locator("#shown")).to_contain_text("Asia/Tokyo")
    box = page.locator(".u-over").bounding_box()

    def at(step):
        return box["x"] + box["width"] * (step - START - 5) / 40, box["y"] + 150

    page.mouse.move(*at(START + 15.3))
    assert reads(page, past[15])
    page.mouse.down()
    page.mouse.move(*at(START + 34.7), steps=3)
    page.mouse.up()
    assert chosen(page) == {"from": str(START + 15), "to": str(START + 35)}
    page.click("#earlier")
    assert chosen(page) == {"from": str(START + 5), "to": str(START + 25)}
    with page.expect_download() as download:
        page.click("#download-shown")
    assert download.value.path().read_text() == served(feeders, "/estimates.csv", **chosen(page))

    touch = page.context.new_cdp_session(page)
    for kind, spread in ("touchStart", [-4, 4]), ("touchMove", [-8, 8]), ("touchEnd", []):
        fingers = [dict(zip("xy", at(START + 25 + side), strict=True)) for side in spread]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    eventually(lambda: START + 8 <= int(chosen(page)["from"]) < int(chosen(page)["to"]) <= START + 22)

    page.click("#to-now")
    expect(page.locator("#key-forecast")).to_be_visible()
    expect(page.locator("#outputs.loading")).to_have_count(0)
    page.click("#zoom-in")
    assert chosen(page) == {"last": str((LAST - START + 1) // 2)}
    page.click("#spans >> text=All")
    expect(page.locator("#spans [aria-pressed=true]")).to_have_text("All")


def test_the_csv_of_a_range_holds_the_forecast_that_is_drawn(page, feeders):
    for query, past, ahead in (
        ({"from": LAST - 2, "to": LAST + 5}, 3, range(1, 6)),
        ({"from": LAST + 3, "to": LAST + 9, "group": MARKUP}, 0, range(3, 10)),
    ):
        page.evaluate("hash => { location.hash = hash }", urlencode(query))
        expect(page.locator("#subject")).to_have_text(query.get("group", "Whole fleet"))
        expect(page.locator("#to-now")).to_be_visible()
        with page.expect_download() as download:
            page.click("#download-shown")
        header, *history = served(feeders, "/estimates.csv", **query).splitlines()
        forecast = served(feeders, "/forecast.csv", steps=9, **query).splitlines()
        assert len(history) == past
        assert download.value.path().read_text().splitlines() == [
            f"{header},is_forecast",
            *(f"{line},0" for line in history),
            *(f"{forecast[step]},1" for step in ahead),
        ]


def test_later_moves_through_the_forecast_and_says_where_it_ends(page):
    page.route("**/forecast.json?*", lambda route: route.fulfill(json={"estimates": []}))  # they take long
    page.evaluate(f"location.hash = 'from={LAST - 100}&to={LAST + 500}'")
    expect(page.locator("#to-now")).to_be_visible()
    expect(page.locator("#chart-note")).to_be_hidden()
    for end in 800, 1000, 1000:
        page.press("#later", "Enter")
        assert chosen(page) == {"from": str(LAST + end - 600), "to": str(LAST + end)}
    expect(page.locator("#later")).to_have_attribute("aria-disabled", "true")
    expect(page.locator("#chart-note")).to_contain_text(re.compile("end 1,000 steps ahead, at .*9:34:09"))

    page.evaluate(f"location.hash = 'from={LAST - 30}&to={LAST - 10}'")
    expect(page.locator("#later")).to_have_attribute("aria-disabled", "false")
    page.click("#later")
    assert chosen(page) == {"last": "21"}
    page.click("#later")
    assert int(chosen(page)["from"]) < LAST < LAST + 10 < int(chosen(page)["to"])


def test_no_line_stands_under_the_name_of_a_group_that_is_loading(page):
    held = []
    page.route("**/estimates.json?group=*", lambda route: held.append(route))
    eventually(lambda: painted(page, "--line"))
    page.fill("#search", "feeder 9")
    page.press("#search", "Enter")
    expect(page.locator("#subject")).to_have_text("feeder 9")
    assert not painted(page, "--line") and not painted(page, "--forecast-back")
    expect(page.get_by_text("Loading…")).to_be_visible()
    expect(page.locator(".nothing")).to_be_hidden()
    expect(page.locator(".value")).to_have_text("\u2013")
    page.unroute("**/estimates.json?group=*")  # which lets the held requests go on
    expect(page.get_by_text("Loading…")).to_be_hidden()
    eventually(lambda: painted(page, "--line"))
