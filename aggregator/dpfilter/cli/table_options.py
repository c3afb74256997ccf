"""The options that `replay` and `fit` share, for saying how a table is to be read."""

import argparse
from dataclasses import fields
from pathlib import Path

from ..tables import Columns
from ..tables.columns import CHOICES
from ..tables.files import table_paths


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    """Add `data`, a list of one or more paths, and the options that `columns_from` collects."""
    parser.add_argument(
        "data",
        metavar="DATA",
        type=Path,
        nargs="+",
        help="a wide or long table of true readings; several files, a folder or a zip are joined",
    )
    add = parser.add_argument_group("reading the table", "Whatever is left out is detected.").add_argument
    add(
        "--id",
        metavar="COLUMN",
        help="the column of participants or sources, in a long table; A+B joins columns",
    )
    add("--time", metavar="COLUMN", help="the column of times or steps; DATE+CLOCK joins columns")
    add("--value", metavar="COLUMN", action="append", help="the column of readings; repeat for a vector")
    add(
        "--exclude",
        metavar="ID",
        action="append",
        help="leave out a participant, such as a total; repeatable",
    )
    add("--missing", metavar="TEXT", action="append", help="a cell that means no reading, such as -999")
    add(
        "--layout", choices=CHOICES["layout"], help="a column for each participant, or a row for each reading"
    )
    add("--time-unit", choices=CHOICES["time_unit"], help="what plain numbers in the time column count")
    add("--date-order", choices=CHOICES["date_order"], help="the order of day, month and year")
    add("--timezone", metavar="ZONE", help="of times that name none, such as Europe/Zurich (default: UTC)")
    add("--since", metavar="TIME", help="skip rows before this time or step")
    add("--before", metavar="TIME", help="skip rows from this time or step on")
    add(
        "--repeats",
        choices=CHOICES["repeats"],
        default="drop",
        help="rows that repeat exactly (default: drop)",
    )
    add("--decimal", choices=CHOICES["decimal"], metavar="MARK", help="the decimal mark: . or ,")
    add("--separator", metavar="CHAR", help="between cells: one character, tab or space")
    add("--encoding", metavar="NAME", help="of the file, such as cp1251")
    add("--header-line", metavar="N", type=int, help="the line of column names; 0 if there is none")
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


def data_files(args: argparse.Namespace) -> list[Path]:
    """The files that `data` stands for, with those in its folders, so that no output overwrites one."""
    return [Path(file) for file in table_paths(args.data, [])]


def columns_from(args: argparse.Namespace) -> Columns:
    return Columns(**{option.name: getattr(args, option.name) for option in fields(Columns)})
