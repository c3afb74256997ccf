"""Each group's own doubt, and estimates as CSV and JSON."""

import numpy as np
import pytest

from dpfilter.results.csv_rows import CsvLayout
from dpfilter.results.doubts import Doubt
from dpfilter.results.estimate import (
    Estimate,
    GroupTable,
    lacking_reports,
    only_groups,
    with_doubt,
    with_enrolled,
    with_groups,
    with_plain,
)
from dpfilter.results.json_rows import json_groups, json_row
from dpfilter_sdk import InputError
from rigs.tuning import HOME, bare

STUDY = bare(groups=["a", "=b"])
SILENT = Doubt.SILENT.sentence


def estimate():
    """The second group has no report, and is doubted for that."""
    numbers = np.array([[1.0, 2.0], [0.1, 0.2], [1.5, np.nan], [0.5, np.nan]])[..., None]
    counts, causes = np.array([[3, 2], [3, 0]]), np.array([0, Doubt.SILENT], np.uint8)
    fleet = with_plain(Estimate(np.array([4.0]), np.array([[0.25]]), 5, 3), np.array([7.0]), np.array([8.0]))
    fleet = with_groups(fleet, GroupTable({"a": 0, "=b": 1}, *counts, *numbers, causes))
    return with_enrolled(fleet, 9, np.array([3, 6]))


def doubts(found):
    return [each.doubt for each in (found, *found.groups.values())]


def test_every_cause_has_a_sentence_of_its_own():
    assert Doubt.NONE.sentence is None and len({each.sentence for each in Doubt}) == len(Doubt)


def test_a_group_has_its_own_trust_and_the_foremost_cause_is_given():
    assert doubts(estimate()) == [None, None, SILENT]
    own = only_groups(estimate(), ["=b"]).groups["=b"]
    assert (own.trusted, own.doubt, own.enrolled) == (False, SILENT, 6)
    misfit, withheld, lost = (each.sentence for each in (Doubt.MISFIT, Doubt.WITHHELD, Doubt.LOST))
    assert doubts(with_doubt(estimate(), Doubt.MISFIT, Doubt.MISFIT)) == [misfit, misfit, SILENT]
    assert doubts(lacking_reports(estimate(), complete=True, lack=Doubt.WITHHELD)) == [
        withheld,
        None,
        withheld,
    ]
    assert doubts(lacking_reports(estimate(), complete=False)) == [lost] * 3
    assert Estimate(np.zeros(1), np.eye(1), 1, trusted=False).doubt == misfit


def test_columns_come_only_with_their_option():
    def text(**options):
        layout = CsvLayout(STUDY, **options)
        return [",".join(row) for row in [layout.header, *layout.rows(1, estimate())]]

    head = "1,1970-01-01T01:00:00Z"
    assert text() == ["step,time,participants,load,load_std", f"{head},5,4.0,0.5"]
    assert text(plain=True, doubt=True)[1] == f"{head},5,4.0,0.5,7.0,8.0,,9"
    assert text(groups=True, plain=True, details=True, doubt=True) == [
        "step,time,group,participants,load,load_std,load_plain,load_plain_std,trusted,complete,doubt,enrolled",
        f"{head},a,3,1.0,0.1,1.5,0.5,1,1,,3",
        f"{head},'=b,2,2.0,0.2,,,0,1,{SILENT},6",
    ]


def test_two_columns_never_share_a_name():
    study = bare(models={"home": HOME | {"readings": ["x", "x_plain"], "bounds": [[0, 1], [0, 1]]}})
    assert "x_plain" in CsvLayout(study).header
    with pytest.raises(InputError, match="'x_plain'"):
        _ = CsvLayout(study, plain=True).header


def test_json_has_null_for_what_is_unknown():
    keys = "plain", "plain_std", "trusted", "doubt", "enrolled"
    rows = json_row(1, 1.0, estimate()), json_groups(estimate())[1], json_row(1, 1.0, Estimate.of_nobody(1))
    assert [[row[key] for key in keys] for row in rows] == [
        [[7.0], [8.0], True, None, 9],
        [[None], [None], False, SILENT, 6],
        [[None], [None], True, None, None],
    ]
