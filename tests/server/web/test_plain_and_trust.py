"""A daemon with a group that has gone silent: every way to read it gives the plain estimate and says why."""

import csv
import json
from contextlib import closing

import numpy as np
import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from dpfilter.results.doubts import Doubt
from dpfilter_sdk import Study
from dpfilter_sdk._proto import estimates_pb2 as pb
from dpfilter_sdk.transport.channel import bearer, method
from rigs.masked import grouped
from rigs.site import START, Site, command

LAST, SILENT = START + 39, Doubt.SILENT.sentence
SIZES = {"north": 12, "south": 6, "west": 12}  # the south is silent at the last four steps
SIGMA = grouped("x").sigma()


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    text = grouped(*SIZES).text.replace("format = 2", "format = 3")
    study = Study.loads(text.replace("cycles = []", 'cycles = []\ntimezone = "Asia/Kathmandu"'))
    with Site(tmp_path_factory.mktemp("town"), study) as site:
        rng = np.random.default_rng(0)
        for group, size in SIZES.items():
            steps = range(START, LAST + 1 - 4 * (group == "south"))
            for _ in range(size):
                reports = {step: 10 + rng.normal(0, SIGMA) for step in steps}
                site.client(group=group).send(reports | {LAST: 10.25} if LAST in steps else reports)
        site.close(LAST)
        yield site


def get(site, path):
    status, text = site.get(path, site.folder.operator_token)
    assert status == 200, text
    return text


def test_json_and_grpc(town):
    served = json.loads(get(town, "/groups.json"))
    (fleet,), (north, south, _) = served["estimates"], served["groups"]
    assert (north["plain"], north["plain_std"]) == ([10.25], [pytest.approx(SIGMA / 12**0.5)])
    assert (north["trusted"], north["doubt"], fleet["plain"]) == (True, None, [10.25])
    assert (south["trusted"], south["doubt"], south["plain"]) == (False, SILENT, [None])
    assert json.loads(get(town, "/estimates.json?group=south&last=1"))["estimates"][0]["doubt"] == SILENT

    call = method(town.channel, "Estimates.GetGroups")
    (page,) = call(pb.GetGroupsRequest(), 60, bearer(town.folder.operator_token))
    for sent, row in zip(
        [town.estimate(), page.fleet, *page.groups], [fleet, fleet, *served["groups"]], strict=True
    ):
        for key in "plain", "plain_std":
            np.testing.assert_equal(list(getattr(sent, key)), np.array(row[key], float))
        assert (sent.trusted, sent.doubt or None) == (row["trusted"], row["doubt"])
        assert (sent.enrolled if sent.HasField("enrolled") else None) == row["enrolled"]


def test_csv_and_the_commands(town, capsys):
    flags, query = ["--plain", "--details", "--doubt"], "plain=true&details=1&doubt=true"
    assert get(town, f"/estimates.csv?{query}") == command("export", town.folder.path, *flags)
    text = command("export", town.folder.path, "--groups", *flags)
    assert f"{SILENT}; --details marks them (in 'south')" in capsys.readouterr().err
    assert get(town, f"/groups.csv?{query}") == text
    assert text == command("export", town.folder.path, "--groups", "--recompute", *flags)
    south, west = list(csv.DictReader(text.splitlines()))[-2:]
    assert [(row["level_plain"], row["trusted"], row["doubt"]) for row in (south, west)] == [
        ("", "0", SILENT),
        ("10.25", "1", ""),
    ]
    assert town.get("/estimates.csv?plain=yes", town.folder.operator_token)[0] == 400
    _, north, south, _ = command("watch", town.folder.path, "--groups", "--plain", "--count", 1).splitlines()
    assert "level_plain 10.25 +- " in north and "trust" not in north
    assert "level_plain unknown" in south and SILENT in south


def test_prometheus(town):
    found = {}
    for family in text_string_to_metric_families(get(town, "/metrics/estimates")):
        found[family.name.removeprefix("dpfilter_")] = {
            " ".join(value for key, value in sorted(each.labels.items()) if key != "name"): each.value
            for each in family.samples
        }
    assert found["group_trusted"] == {"north": 1, "south": 0, "west": 1}
    assert (found["group_doubt"], found["estimate_plain"]) == ({"silent south": 1}, {"": 10.25})
    edge = pytest.approx(10.25 + 1.959964 * SIGMA / 12**0.5)
    assert found["group_estimate_plain_upper"] == {"north": edge, "west": edge}


def test_the_page(browser, town):
    faults = []
    with closing(browser.new_page(locale="en-GB", timezone_id="America/Lima")) as page:
        page.add_init_script(f"sessionStorage.token = {json.dumps(town.folder.operator_token)}")
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(f"http://{town.daemon.http}/")
        expect(page.locator("#group-causes")).to_contain_text(f"is not trusted: {SILENT}")
        expect(page.locator("#group-list .doubted .group-name")).to_have_text(["south"])
        expect(page.locator("#key-forecast")).to_be_visible()

        page.get_by_role("switch", name="Plain estimate").check()
        expect(page.locator(".value")).to_have_text("10.25")
        expect(page.locator(".group-value")).to_have_text(["10.25", "–", "10.25"])  # noqa: RUF001
        expect(page.locator("#key-forecast")).to_be_hidden()
        with page.expect_download() as download:
            page.click("#download")
        assert download.value.path().read_text() == get(town, "/estimates.csv?plain=true")

        # In 1970 Kathmandu was 5:30 ahead of UTC, where the first step began at 0:16:40.
        page.click("#pick-dates")
        page.fill("#from", "1970-01-01T05:46:45")
        page.fill("#to", "1970-01-01T05:47:15")
        page.press("#to", "Enter")
        assert page.evaluate("location.hash") == f"#from={START + 5}&to={START + 35}&plain=1"
        expect(page.locator("#shown")).to_contain_text("5:47:15 (Asia/Kathmandu)")

        page.check("#only-doubted")
        expect(page.locator(".group-name")).to_have_text(["south"])
        page.click(".group-name")
        expect(page.locator("#group-doubt")).to_contain_text(SILENT)
        page.click("#to-fleet")
        expect(page.locator("#group-doubt")).to_be_hidden()
    assert not faults
