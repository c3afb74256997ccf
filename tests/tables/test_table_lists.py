"""Lists of groups and labels, as people save them."""

import openpyxl
import pytest

from dpfilter.tables import read_readings
from dpfilter.tables.lists import read_group_names, read_groups, read_labels
from dpfilter_sdk import InputError

GROUPS = {"007": "Zürich Nord", "12": "a, b", "m3": "Zürich Nord"}
PLAIN = 'participant,group\n007,Zürich Nord\n12,"a, b"\nm3,Zürich Nord\n'


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "list.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.encode("cp1252"),
        "\ufeffOur feeders, 2026\r\n\r\n" + PLAIN.replace("\n", ",\r\n,,\r\n"),
        PLAIN.replace("ü", "u\u0308").replace("h N", "h\xa0N", 1),
        PLAIN + PLAIN,
        "007;Zürich Nord\n12;a, b\nm3;Zürich Nord",
        "Feeders\n007\tZürich Nord\n12\ta, b\nm3\tZürich Nord",
        'sep=;\nMeter ID;Feeder\n="007";Zürich Nord\n 12 ; a, b\nm3;Zürich Nord\nm4;\n',
        "GROUP|Street|Participant\nZürich Nord|x|007\na, b|y|12\nZürich Nord||m3\n",
    ],
)
def test_a_list_means_the_same_however_it_was_saved(saved, content):
    assert read_groups(saved(content)) == GROUPS
    assert read_group_names(saved(content)) == ["Zürich Nord", "a, b"]


def test_a_workbook_keeps_its_names_and_gives_whole_numbers_as_ids(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Our feeders"], [], ["Participant", "Group"], [7855756.0, "น้ำ"], ["007", 3]):
        book.active.append(row)
    book.save(tmp_path / "list.xlsx")
    assert read_groups(tmp_path / "list.xlsx") == {"7855756": "น้ำ", "007": "3"}


def test_ids_match_those_of_a_table_of_readings(saved):
    ids = ["\uff2d\uff11", "007", "'8"]
    readings = read_readings([saved("id,step,value\n" + "".join(f"{who},0,1.5\n" for who in ids))])
    assert set(read_groups(saved("".join(f"{who},m²\n" for who in ids))).items()) == {
        (who, "m²") for who in readings.ids
    }


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("home\nshop\nhome\n", ["home", "shop"]),
        ("1,home\n2,shop\n", ["home", "shop"]),
        ('Feeders\n\nGroup\nnorth side\n"a, b"\n', ["north side", "a, b"]),
    ],
)
def test_no_group_is_taken_for_a_header(saved, content, names):
    assert read_group_names(saved(content)) == names


def test_a_header_may_name_the_kind_of_group_and_is_then_quoted(saved):
    notes = []
    assert read_group_names(saved("District\nOld Town\nHarbour\n"), notes=notes) == ["Old Town", "Harbour"]
    assert notes == ["line 1 is read as the header: 'District'"]
    assert read_labels(saved("Meter No;District;Address\n007;north;1 High St\n"))[0][1:3] == ("007", "north")
    assert read_labels(saved("district,label,group\nx,007,north\n"))[0][1:3] == ("007", "north")


def test_labels_may_lack_a_group_and_a_repeated_row_counts_once(saved):
    notes = []
    rows = read_labels(saved("flat 1\nflat 2,north\nflat 1\n'=x\n"), notes=notes)
    assert [row[:3] for row in rows] == [(1, "flat 1", ""), (2, "flat 2", "north"), (4, "=x", "")]
    assert notes == [
        "no header: line 1 is read as the first entry: 'flat 1'",
        "skipped 1 row(s) that repeat another",
    ]
    assert read_labels(saved("label\n住宅\n".encode("gbk")), "gbk")[0].name == "住宅"


@pytest.mark.parametrize(
    ("read", "content", "why"),
    [
        (
            read_groups,
            "a,north\nb,south\na,south\n",
            "lines 1 and 3 give the participant 'a' different groups",
        ),
        (read_groups, "a\nb\n", "names no group"),
        (read_groups, "meter,town,street\na,b,c\n", "line 1: no column is named 'group'; rename"),
        (read_groups, "meter,feeder,zone\na,b,c\n", "'feeder', 'zone' may mean the same"),
        (read_groups, 'a,"north\nb,south\n', "line 1 has a stray quotation mark"),
        (read_group_names, "Ohio\nWashington, DC\nOregon\n", "line 2 has several cells"),
        (read_labels, "label,group\n,north\n", "line 2 has no label"),
        (read_labels, "a,b,c\n", "line 1 has more than 2"),
        (read_labels, "label\nSmith, John\n", "line 2 has more than 1"),
        (read_labels, "x" * 201, "up to 200 printable"),
        (read_labels, "label,group\n", "no rows"),
        (read_labels, "\n \n", "is empty"),
        (read_labels, '["a", "b"]', "JSON"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(saved, read, content, why):
    with pytest.raises(InputError, match=f"list.csv: .*{why}"):
        read(saved(content))
