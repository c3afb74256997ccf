"""What `simulate` and `replay` share: their options, and the way they print scores."""

import argparse
import math
from collections.abc import Mapping
from pathlib import Path

from dpfilter_sdk import Study

from ..simulation.scores import Score, Scored
from .arguments import add_json_flag
from .output import number_table


def add_scoring_options(parser: argparse.ArgumentParser, *, skip: int | None) -> None:
    add = parser.add_argument
    mechanism = (
        "how the noise is added: one that `dpfilter plan` lists, such as masked (default: the study's own)"
    )
    add("--mechanism", metavar="M", help=mechanism)
    add(
        "--loss",
        metavar="P",
        type=float,
        default=0.0,
        help="the chance that a report is lost, such as 0.1 (default: 0)",
    )
    warm_up = f"the first steps to leave out of the scores (default: {'a fifth' if skip is None else skip})"
    add("--skip", metavar="STEPS", type=int, default=skip, help=warm_up)
    add(
        "--seed",
        metavar="N",
        type=int,
        help="repeat an earlier result (default: a new seed, which is printed)",
    )
    add("--plot", metavar="PNG", type=Path, help="save a plot of the truth, the estimate and its band")
    add_json_flag(parser)


def scores_as_json(result: Scored) -> dict[str, object]:
    return {
        "study": result.study.name,
        "mechanism": result.mechanism,
        "names": result.study.names,
        "unit": result.study.unit,
        "rmse": result.rmse,
        "coverage": result.coverage,
        "predicted_rmse": result.predicted_rmse,
        "skip": result.skip,
        "seed": result.seed,
        "trusted": result.trusted[..., result.skip :].all(),
        "complete": result.complete[..., result.skip :].all(),
        "warnings": result.warnings,
    }


def score_table(study: Study, rows: Mapping[str, Score]) -> list[str]:
    def cell(number: float, form: str) -> str:
        return "-" if math.isnan(number) else format(number, form)

    table = [["", f"RMSE ({study.unit})" if study.unit else "RMSE", "predicted", "in the 95% band"]]
    for label, found in rows.items():
        errors = (cell(number, ".4g") for number in (found.rmse, found.predicted_rmse))
        table.append([label, *errors, cell(found.coverage, ".1%")])
    return number_table(table)
