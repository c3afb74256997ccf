"""Groups and forecasts over HTTP, against what the commands read from the log."""

import csv
import io
import json
import unicodedata
from urllib.parse import urlencode

import pytest

from rigs.feeders import ACCENTED, FEEDERS, LAST, MARKUP, MEMBERS, QUOTED
from rigs.masked import grouped
from rigs.site import START, Site, admin, command


def get(site, path, **query):
    return site.get(f"{path}?{urlencode(query)}", site.folder.operator_token)


def body(site, path, **query):
    status, text = get(site, path, **query)
    assert status == 200, text
    return json.loads(text) if path.endswith("json") else list(csv.DictReader(io.StringIO(text)))


@pytest.mark.parametrize(
    "path",
    [
        "/groups.json",
        "/groups.csv?last=1",
        "/estimates.json?group=feeder+9",
        "/estimates.csv?group=feeder+9",
        "/forecast.json?steps=1",
        "/forecast.csv?steps=1",
        "/metrics/estimates",
    ],
)
def test_they_need_the_token(feeders, path):
    secrets = None, "wrong", feeders.folder.operator_token
    assert [feeders.get(path, secret)[0] for secret in secrets] == [401, 401, 200]


def test_all_groups_are_those_of_export(feeders):
    exported = command("export", feeders.folder.path, "--groups", "--from", LAST - 1)
    assert get(feeders, "/groups.csv", last=2) == (200, exported)
    latest, rows = body(feeders, "/groups.json"), list(csv.DictReader(io.StringIO(exported)))[1000:]
    assert latest["estimates"] == body(feeders, "/estimates.json", last=1)["estimates"]
    assert [each["group"] for each in latest["groups"]] == body(feeders, "/study.json")["groups"] == FEEDERS
    assert [each["value"][0] for each in latest["groups"]] == [
        float(row["level"]) if row["level"] else None for row in rows
    ]
    assert rows[FEEDERS.index(QUOTED)]["group"] == "'" + QUOTED


@pytest.mark.parametrize("group", [MARKUP, QUOTED, ACCENTED])
def test_one_groups_history_and_forecast(feeders, group):
    size, level = MEMBERS[group]
    typed = unicodedata.normalize("NFD", group)
    past = body(feeders, "/estimates.json", group=typed)["estimates"]
    ahead = body(feeders, "/forecast.json", group=typed, steps=3)["estimates"]
    assert [row["step"] for row in past + ahead] == list(range(START, LAST + 4))
    assert past[-1]["value"] == body(feeders, "/groups.json")["groups"][FEEDERS.index(group)]["value"]
    for row in past[-1:] + ahead:
        assert row["participants"] == size and row["value"][0] == pytest.approx(level, abs=3)
    table = body(feeders, "/estimates.csv", group=typed) + body(
        feeders, "/forecast.csv", group=typed, steps=3
    )
    assert [[float(row["level_std"])] for row in table] == [row["std"] for row in past + ahead]


def test_the_fleets_forecast_is_that_of_the_command(feeders):
    assert get(feeders, "/forecast.csv", steps=5) == (
        200,
        command("forecast", feeders.folder.path, "--steps", 5),
    )
    most = body(feeders, "/study.json")["forecast_steps"]
    assert get(feeders, "/forecast.json", steps=most + 1)[0] == 400


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("/estimates.json?group=nowhere", 404, "no group 'nowhere'"),
        ("/estimates.csv?group=", 404, "no group ''"),
        ("/forecast.json?steps=1&group=%FF%0A", 404, "no group"),
        ("/forecast.json", 400, "`steps`"),
        ("/forecast.csv?steps=0", 400, "1 to 1,000 steps"),
        ("/forecast.json?steps=1.5", 400, "`steps`"),
        ("/estimates.json?points=0", 400, "`points`"),
        ("/estimates.json?points=10001", 400, "`points`"),
        ("/groups.csv?from=yesterday", 400, "`from`"),
    ],
)
def test_a_bad_request_gets_one_line(feeders, path, status, words):
    found, text = feeders.get(path, feeders.folder.operator_token)
    assert found == status and words in text and text.count("\n") == 1


def test_a_study_with_matrices_has_neither(site):
    assert (
        get(site, "/groups.json")
        == get(site, "/estimates.csv", group="a")
        == (404, "the study has no groups\n")
    )
    status, text = get(site, "/forecast.json", steps=1)
    assert status == 400 and "without matrices" in text
    assert {"groups", "forecast_steps"}.isdisjoint(body(site, "/study.json"))
    assert list(body(site, "/estimates.json")) == ["names", "unit", "lag", "estimates", "problems"]


def test_a_group_has_no_estimates_from_before_it_was_added(tmp_path):
    with Site(tmp_path, grouped("old")) as site:
        assert body(site, "/groups.json")["groups"] == body(site, "/forecast.csv", steps=1) == []
        assert body(site, "/estimates.json", group="old")["estimates"] == []
        site.client(group="old").send({START: 1.0})
        site.close(START + 1)
        (tmp_path / "next.toml").write_text(grouped("new", "old").text)
        admin(site, "retune", tmp_path / "next.toml")
        site.close(START + 3)
        for group, first in ("old", START), ("new", START + 2):
            for path, key in ("/estimates.json", "estimates"), ("/estimates.csv", slice(None)):
                rows = body(site, path, group=group)[key]
                assert [int(row["step"]) for row in rows] == list(range(first, START + 4))


def test_groups_are_empty_once_everybody_is_forgotten(tmp_path):
    with Site(tmp_path, grouped("a", "b")) as site:
        for group in "ab":
            site.client(group=group).send({START: 1.0})
        site.close(START + 30)
        assert [each["value"] for each in body(site, "/groups.json")["groups"]] == [[None], [None]]
        sizes = [row["participants"] for row in body(site, "/estimates.json", group="a")["estimates"]]
        assert len(sizes) == 31 and (sizes[0], sizes[-1]) == (1, 0)
