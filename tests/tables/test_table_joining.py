"""Several files, folders and archives, against the one table that they were cut from."""

import gzip
import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from dpfilter.tables import Columns, read_readings
from dpfilter.tables.formats import files
from dpfilter_sdk import InputError
from support import STUDIES, dpfilter

TIMES = pd.date_range("2024-01-08", periods=12, freq="D", name="time")
WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 3)).round(2), TIMES, ["m1", "m2", "m10"])
LONG = WIDE.reset_index().melt("time", var_name="meter", value_name="kWh").set_index("time")


def alone(meter, rows=slice(None)):
    return WIDE[meter][rows].rename("kWh")


def write(folder, tables):
    for name, table in tables.items():
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        (folder / name).write_text(table if isinstance(table, str) else table.to_csv())
    return [folder / name for name in tables]


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content if isinstance(content, str | bytes) else content.to_csv())
    return packed.getvalue()


def assert_whole(table):
    assert (table.first_step, table.ids) == (TIMES[0].timestamp() // 86_400, ("m1", "m2", "m10"))
    np.testing.assert_array_equal(table.values[:, :, 0], WIDE)


CUTS = {
    "by time": {"b.csv": WIDE[5:], "a.csv": WIDE[:5]},
    "by time, with an overlap": {"a.csv": WIDE[:7], "b.csv": WIDE[5:]},
    "by time, columns reordered": {"a.csv": WIDE[:5], "b.csv": WIDE[5:][["m10", "m1", "m2"]]},
    "by participant": {"a.csv": WIDE[["m1", "m10"]], "b.csv": WIDE[["m2"]]},
    "by participant, with an overlap": {"a.csv": WIDE[["m1", "m10"]], "b.csv": WIDE[["m1", "m2"]]},
    "long, a file a day": {f"{day:%d}.csv": LONG.loc[[day]] for day in TIMES},
    "long, a file a meter": {f"x{name}.csv": rows for name, rows in LONG.groupby("meter")},
    "long and wide": {"a.csv": WIDE[:5], "b.csv": LONG.loc[TIMES[5:]]},
    "named by the file": {f"{meter}.csv": alone(meter) for meter in WIDE},
    "named by the column": {f"{m}-{i}.csv": WIDE[m][i : i + 6] for m in WIDE for i in (0, 6)},
    "dates as columns": {"a.csv": WIDE[:5].T, "b.csv": WIDE[5:].T},
    "two conventions": {"a.csv": WIDE[:5], "b.csv": WIDE[5:].to_csv(sep=";", decimal=",")},
    "one settles the other's dates": {
        "a.csv": WIDE[:3].to_csv(date_format="%d/%m/%Y"),
        "b.csv": WIDE[3:].to_csv(date_format="%d/%m/%Y"),
    },
    "one has only a header": {"a.csv": WIDE, "b.csv": WIDE[:0]},
}


@pytest.mark.parametrize("cut", CUTS)
def test_files_their_folder_and_their_zip_give_the_whole_table(tmp_path, cut):
    paths = write(tmp_path / "parts", CUTS[cut])
    (tmp_path / "parts.zip").write_bytes(zipped(CUTS[cut]))
    for data in (paths, tuple(map(str, paths[::-1])), tmp_path / "parts", tmp_path / "parts.zip"):
        assert_whole(read_readings(data))


def test_nested_lists_are_still_an_array_and_a_mixture_is_refused(tmp_path):
    assert read_readings([[1, 2], [3, 4]]).values[:, :, 0].tolist() == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match="expected"):
        read_readings([*write(tmp_path, {"a.csv": WIDE}), 1.5])


def test_what_a_folder_or_zip_holds_besides_tables_is_skipped_and_said(tmp_path):
    others = {"README.txt": "Meters", "map.png": "", ".DS_Store": "", "__MACOSX/._a.csv": "?"}
    write(tmp_path / "parts", {"2024/a.csv": WIDE, **others})
    inner = zipped({"a.csv.gz": gzip.compress(WIDE[:5].to_csv().encode()), "b.csv": WIDE[5:]})
    (tmp_path / "parts.zip").write_bytes(zipped({"inner.zip": inner, **others}))
    for name in ("parts", "parts.zip"):
        assert_whole(table := read_readings(tmp_path / name))
        assert table.notes[0].endswith("skipped 2 files not named as a table: 'README.txt', 'map.png'")
    with pytest.raises(InputError, match="holds no table"):
        read_readings(tmp_path / "parts" / "__MACOSX")


def test_counts_that_two_files_hold_are_counted_once(tmp_path):
    paths = write(tmp_path, {"a.csv": "step,count\n0,1\n1,2\n", "b.csv": "step,count\n1,2\n2,4\n"})
    table = read_readings([*paths, paths[0], tmp_path], counts=True)
    assert table.values.ravel().tolist() == [1, 2, 4]
    said = "\n".join(table.notes)
    assert "named twice" in said and "skipped 1 reading that another file has too" in said


def test_files_that_disagree_are_refused_with_both_places(tmp_path):
    paths = write(tmp_path, {"a.csv": "step,x,y\n0,1,2\n1,3,4\n", "b.csv": "step,y,z\n1,5,6\n2,7,8\n"})
    with pytest.raises(InputError, match=r"line 3 of .*a\.csv and line 2 of .*b\.csv give 'y' different"):
        read_readings(paths)
    assert read_readings(paths, columns=Columns(repeats="keep")).values[1].ravel().tolist() == [3, 4.5, 6]


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ("meter,step,kWh\nm1,0,1\nm1,1,2\n", r"a\.csv has dates, but .*b\.csv has step numbers"),
        (LONG.rename(columns={"kWh": "volts"}), r"'kWh' in .*a\.csv, but in 'volts' in .*b\.csv"),
        ("time,meter,kWh\n2024-02-01,m1,1 kWh\n", r"line 2 of .*b\.csv, column 'kWh': not a number"),
        ("", r"b\.csv: is empty"),
    ],
)
def test_a_file_unlike_the_others_is_named(tmp_path, other, cause):
    with pytest.raises(InputError, match=cause):
        read_readings(write(tmp_path, {"a.csv": LONG, "b.csv": other}))


def test_files_with_no_id_are_one_participant_or_several_by_their_times_or_as_told(tmp_path):
    paths = write(tmp_path, {"a.csv": alone("m1", slice(6)), "b.csv": alone("m1", slice(6, None))})
    table = read_readings(paths)
    np.testing.assert_array_equal(table.values.ravel(), WIDE.m1)
    assert any("--each-file participant" in note for note in table.notes)
    assert read_readings(paths, columns=Columns(each_file="participant")).ids == ("a", "b")
    write(tmp_path, {"b.csv": alone("m2", slice(5, None))})
    with pytest.raises(InputError, match=r"partly overlap, as on line 2 of .*b\.csv; give --each-file"):
        read_readings(paths)


def test_a_file_for_each_participant_may_have_several_columns_and_be_left_out(tmp_path):
    write(tmp_path, {f"{m}/data.csv": alone(m).to_frame().assign(volts=230.5 + len(m)) for m in WIDE})
    with pytest.raises(InputError, match="--each-file participant"):
        read_readings(tmp_path)
    table = read_readings(tmp_path, columns=Columns(value="kWh", exclude="m2/data"))
    assert table.ids == ("m1/data", "m10/data")
    np.testing.assert_array_equal(table.values[:, :, 0], WIDE[["m1", "m10"]])


def test_files_with_no_time_column_continue_each_other_only_if_told(tmp_path):
    paths = write(tmp_path, {"a.csv": WIDE[:5].to_csv(index=False), "b.csv": WIDE[5:].to_csv(index=False)})
    with pytest.raises(InputError, match="--each-file part if"):
        read_readings(paths)
    table = read_readings(paths, columns=Columns(each_file="part"))
    np.testing.assert_array_equal(table.values[:, :, 0], WIDE)


def test_many_files_do_not_each_get_a_note(tmp_path):
    table = read_readings(write(tmp_path, {f"{i}.csv": alone("m1").rename(f"m{i}") for i in range(20)}))
    assert len(table.ids) == 20 and len(table.notes) < 12
    assert any(note.endswith("3.csv and 16 other files: likewise") for note in table.notes)


def test_options_may_leave_nothing_of_one_file(tmp_path):
    paths = write(tmp_path, {"a.csv": WIDE[:5], "b.csv": WIDE[5:][["m1", "m2"]], "c.csv": WIDE[["m10"]]})
    table = read_readings(paths, columns=Columns(since="2024-01-14", exclude="m10"))
    np.testing.assert_array_equal(table.values[:, :, 0], WIDE[6:][["m1", "m2"]])


def test_too_much_is_refused_before_any_table_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 2**20)
    monkeypatch.setattr(files, "MAX_FILES", 5)
    large = {f"{i}.csv": '"' * 2**19 for i in range(3)}  # no table, were it parsed
    many = {f"{i}.csv": '"' for i in range(6)}
    for members, limit in ((large, "1 MiB"), (many, "5 files")):
        write(tmp_path / limit, members)
        (tmp_path / "parts.zip").write_bytes(zipped(members))
        for data in (tmp_path / limit, tmp_path / "parts.zip"):
            with pytest.raises(InputError, match=f"limit of {limit}"):
                read_readings(data)
    (tmp_path / "deep.zip").write_bytes(zipped({"a.zip": zipped({"b.zip": zipped({"c.csv": WIDE})})}))
    with pytest.raises(InputError, match="archive within an archive"):
        read_readings(tmp_path / "deep.zip")


def test_replay_joins_its_files_and_overwrites_none_in_a_folder(tmp_path):
    frame = WIDE.reset_index(drop=True).rename_axis("step")
    paths = write(tmp_path, {"week1.csv": frame[:5], "week2.csv": frame[5:]})
    result = json.loads(dpfilter("replay", STUDIES / "meters.toml", *paths, "--json").stdout)
    assert (result["steps"], result["readings"]) == (12, 36)
    refused = dpfilter("replay", STUDIES / "meters.toml", tmp_path, "--out", paths[0], status=2)
    assert "would overwrite" in refused.stderr
