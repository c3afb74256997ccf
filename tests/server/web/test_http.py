import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from rigs.site import START, Site, command, refused


def test_estimates_need_the_token_and_health_does_not(site):
    token = site.folder.operator_token
    for path in ("/", "/study.json", "/estimates.json", "/estimates.csv"):
        assert [site.get(path, secret)[0] for secret in (None, "wrong", token)] == [401, 401, 200]
    assert site.get("/healthz") == (200, "ok\n")


def test_public_estimates_as_json_and_csv(tmp_path):
    with Site(tmp_path, public_estimates=True) as site:
        assert json.loads(site.get("/estimates.json")[1])["estimates"] == []
        site.client().send({START + 1: 1.0})
        site.close(START + 20_000)

        def steps(query):
            return [
                row["step"] - START
                for row in json.loads(site.get(f"/estimates.json?{query}")[1])["estimates"]
            ]

        assert steps("last=2") == steps("from=0&last=2") == [19_999, 20_000]
        assert steps(f"from={START + 3}&to={START + 4}") == [3, 4]
        assert (len(steps("")), len(steps("from=0"))) == (300, 10_000)
        thinned = steps(f"from=0&to={START + 19_999}&points=100")  # the longest that is read whole
        assert len(thinned) <= 100 and (thinned[:2], thinned[-1]) == ([0, 1], 19_999)
        empty, first = json.loads(site.get(f"/estimates.json?from=0&to={START + 1}")[1])["estimates"]
        assert empty["value"] == [None] and first["value"] == site.estimate(START + 1).value
        assert site.get("/estimates.csv") == (200, command("export", site.folder.path))
        assert site.get("/estimates.json?from=-1")[0] == site.get("/estimates.csv?to=x")[0] == 400


def test_metrics_count_reports_by_outcome(site):
    client = site.client()
    client.send({START - 1: 1.0, START: 1.0, START + 1: 1.0, 10**9: 1.0})
    client.send({START: 1.0})
    with refused("INVALID_ARGUMENT"):
        client.send({START: 1.0}, sigma=0.0)
    site.close(START)
    families = text_string_to_metric_families(site.get("/metrics")[1])
    found = {
        (s.name.removeprefix("dpfilter_"), *s.labels.values()): s.value for f in families for s in f.samples
    }
    assert [found["reports_total", each] for each in ("stored", "late", "future", "malformed")] == [
        3,
        1,
        1,
        1,
    ]
    assert found["participants",] == found["duplicate_reports_total",] == found["model_trusted",] == 1
    assert found["step_lag_seconds",] == 0
    assert found["publish_delay_seconds",] == pytest.approx(0.5)
