"""The options that `replay` and `fit` share, for saying how a table is to be read."""

import argparse
from dataclasses import fields
from pathlib import Path

from ..tables import Columns
from ..tables.columns import CHOICES
from ..tables.formats.files import table_paths


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `data`, a list of one or more paths, and the options that `columns_from` collects."""
    parser.add_argument(
        "data",
        metavar="DATA",
        type=Path,
        nargs="+",
        help="a table of true readings, as CSV, Parquet or xlsx; several files, a folder or a zip are joined",
    )
    add = parser.add_argument_group("reading the table", "Whatever is left out is detected.").add_argument
    add(
        "--layout",
        choices=CHOICES["layout"],
        help="wide has a column for each participant, and long a row for each reading",
    )
    add(
        "--id", metavar="COLUMN", help="the column that names the participant, in a long table; A+B joins two"
    )
    add("--time", metavar="COLUMN", help="the column of times or steps; DATE+CLOCK joins two")
    add(
        "--value",
        metavar="COLUMN",
        action="append",
        help="the column of readings, by name or by position from 1; repeat it if there are several",
    )
    add(
        "--where",
        metavar="COLUMN=VALUE",
        action="append",
        help="read only the rows with this value, such as direction=import; repeat it for more",
    )
    add(
        "--exclude",
        metavar="ID",
        action="append",
        help="leave out this participant, such as a total; repeat it for more",
    )
    add(
        "--missing",
        metavar="TEXT",
        action="append",
        help="a cell that means no reading, such as -999; repeat it for more",
    )
    add("--time-unit", choices=CHOICES["time_unit"], help="what plain numbers in the time column count")
    add("--date-order", choices=CHOICES["date_order"], help="the order of day, month and year in dates")
    add(
        "--timezone",
        metavar="ZONE",
        help="the zone of times that name none, such as Europe/Zurich (default: the study's, or else UTC)",
    )
    add("--since", metavar="TIME", help="skip rows before this time or step")
    add("--before", metavar="TIME", help="skip rows from this time or step on")
    add(
        "--repeats",
        choices=CHOICES["repeats"],
        default="drop",
        help="what to do with a row that repeats another exactly (default: drop)",
    )
    add(
        "--combine",
        choices=CHOICES["combine"],
        help="how a participant's readings in one step become one (default: mean; counts are added)",
    )
    add("--decimal", choices=CHOICES["decimal"], metavar="MARK", help="the decimal mark: a point or a comma")
    add("--separator", metavar="CHAR", help="what separates cells: one character, or the word tab or space")
    add("--encoding", metavar="NAME", help="the file's encoding, such as cp1251")
    add(
        "--header-line",
        metavar="N",
        type=int,
        help="the line with the columns' names, from 1; 0 if there is none",
    )
    add("--sheet", metavar="NAME", help="the sheet to read, of a workbook with several")
    add(
        "--each-file",
        choices=CHOICES["each_file"],
        help="what each of several files with no id column is: one participant, or a part of one table",
    )
    add("--round-times", action="store_true", help="put each time in the step whose start is nearest")
    add(
        "--difference", action="store_true", help="the readings are cumulative: use the increase in each step"
    )
    wraps = "with --difference: the reading at which the register wraps round to 0, such as 65536"
    add("--modulus", type=float, metavar="N", help=wraps)


def data_files(args: argparse.Namespace) -> list[Path]:
    """The files that `data` stands for, with those in its folders, so that no output overwrites one."""
    return [Path(file) for file in table_paths(args.data, [])]


def columns_from(args: argparse.Namespace) -> Columns:
    return Columns(**{option.name: getattr(args, option.name) for option in fields(Columns)})
