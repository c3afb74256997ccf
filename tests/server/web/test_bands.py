"""The edges of a band stay within the study's bounds, wherever they are shown."""

import json
import re
from contextlib import closing

import numpy as np
import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from dpfilter.simulation.plots import plot_estimates
from dpfilter_sdk import Study
from rigs.site import START, Site, level
from support import dpfilter, example

HOMES = """
format = 2
name = "homes"
period = 1.0
[privacy]
epsilon = 1.0
delta = 1e-5
[estimate]
statistic = "mean"
cycles = []
groups = ["idle", "full"]
[models.home]
readings = ["x"]
bounds = [[0, 20]]
rho = 1.0
"""
# uPlot does not lead from a chart's element to its data.
KEEP_PLOT = ";uPlot = new Proxy(uPlot, {construct: (Plot, given) => (window.plot = new Plot(...given))})"
SUM = 'unit = "m"', 'statistic = "sum"'


@pytest.fixture(scope="module", params=["mean", "sum"])
def homes(request, tmp_path_factory):
    """Two homes at each bound. `most` is the most that a group's statistic can be."""
    study = Study.loads(HOMES.replace("mean", request.param))
    with Site(tmp_path_factory.mktemp("homes"), study, public_estimates=True) as site:
        for group, reading in [("idle", 0.0), ("full", 20.0)] * 2:
            site.client(group=group).send(dict.fromkeys(range(START, START + 8), reading))
        site.close(START + 7)
        site.most = 40 if request.param == "sum" else 20
        idle, full = (
            (row["value"][0], 1.959964 * row["std"][0]) for row in served(site, "/groups.json", "groups")
        )
        assert idle[0] - idle[1] < -0.1 and full[0] + full[1] > site.most + 0.1
        site.edges = {"idle": (0, idle[0] + idle[1]), "full": (full[0] - full[1], site.most)}
        yield site


def served(site, path, key):
    return json.loads(site.get(path)[1])[key]


def test_the_gauges_stay_within_the_bounds(homes):
    families = text_string_to_metric_families(homes.get("/metrics/estimates")[1])
    found = {(s.name, s.labels.get("group")): s.value for family in families for s in family.samples}
    for group, edges in homes.edges.items():
        assert [
            found[f"dpfilter_group_estimate_{side}", group] for side in ("lower", "upper")
        ] == pytest.approx(edges)
    (fleet,) = served(homes, "/groups.json", "estimates")
    assert found["dpfilter_estimate_upper", None] == pytest.approx(
        fleet["value"][0] + 1.959964 * fleet["std"][0]
    )


def test_watch_gives_the_edges_of_a_band_that_is_cut(homes):
    fleet, *groups = dpfilter("watch", homes.folder.path, "--groups", "--count", 1).stdout.splitlines()
    assert "(band" not in fleet
    for line, edges in zip(groups, homes.edges.values(), strict=True):
        printed = re.findall(r"\+- \S+ \(band (\S+) to (\S+)\)", line)
        assert [tuple(map(float, each)) for each in printed] == [pytest.approx(edges, rel=1e-4)]


def test_the_page_draws_and_prints_within_the_bounds(browser, homes):
    with closing(browser.new_page(locale="en-GB")) as page:
        library = homes.get("/uPlot.iife.js")[1] + KEEP_PLOT
        page.route(
            "**/uPlot.iife.js",
            lambda route: route.fulfill(content_type="text/javascript; charset=utf-8", body=library),
        )
        for group, edges in homes.edges.items():
            page.goto(f"http://{homes.daemon.http}/#group={group}")
            expect(page.locator("#subject")).to_have_text(group)
            expect(page.locator("#key-forecast")).to_be_visible()
            drawn = np.array(page.evaluate("plot.data.slice(2)"), float)
            assert np.nanmin(drawn) >= 0 and np.nanmax(drawn) <= homes.most
            assert np.isin(drawn[3:5, -1], (0, homes.most)).any()  # the forecast's last edges
            page.press(".chart", "Escape")
            page.press(".chart", "ArrowLeft")
            for shown in ".band", ".readout .strong", "[aria-selected=true] .group-band":
                printed = re.search(r"\((\S+) to (\S+)\)", page.inner_text(shown)).groups()
                assert tuple(map(float, printed)) == pytest.approx(edges, abs=0.51)


def plotted(tmp_path, study, value, **more):
    """The lowest and highest edge of each name's band, for an estimate whose error has a std of 1,000."""
    values = np.full((2, len(study.names)), float(value))
    figure = plot_estimates(
        tmp_path / "a.svg", study, [0, 1], values, values, 0 * values + 1000, title="", **more
    )
    heights = [axes.collections[0].get_paths()[0].vertices[:, 1] for axes in figure.axes[::2]]
    return [(round(each.min()), round(each.max())) for each in heights]


def test_a_plot_is_cut_only_for_names_that_the_bounds_bound(tmp_path):
    cars = example(
        "traffic",
        ('names = ["speed"]', 'names = ["speed", "behind"]'),
        ("L = [[0, 1]]", "L = [[0, 1], [-2, 0]]\nbounds = [[0, 100]]"),
    )
    assert plotted(tmp_path, cars, 0) == [(-1960, 1960), (-200, 0)]
    assert plotted(tmp_path, level(("bounds = [[-100, 100]]\n", "")), 0) == [(-1960, 1960)]


def test_a_plotted_sum_is_cut_by_the_number_present(tmp_path):
    tanks = level(SUM, ("-100, 100", "1, 100"))
    assert plotted(tmp_path, tanks, 150) == [(0, 2110)]
    assert plotted(tmp_path, tanks, 150, participants=[3, 5]) == [(3, 500)]


@pytest.mark.parametrize(("statistic", "least"), [("mean", 5), ("sum", 0)])
def test_a_model_that_lacks_a_name_adds_nothing_to_it(tmp_path, statistic, least):
    text = HOMES.replace('statistic = "mean"', f'statistic = "{statistic}"\nnames = ["x", "y"]')
    study = Study.loads(
        text + '[models.shop]\nreadings = ["x", "y"]\nbounds = [[-3, 9], [5, 7]]\nrho = 1.0\n'
    )
    assert plotted(tmp_path, study, 6, participants=[1, 1]) == [(-3, 20), (least, 7)]
