"""The groups of a table's participants, and how well each group was estimated."""

import os
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dpfilter_sdk import InputError, Study
from dpfilter_sdk.aliases import FilePath, Floats, Ints

from ..results.estimate import Estimate, group_places, group_table
from ..text.group_names import no_such_groups
from ..text.study_edits import edited
from .scores import Score, score


@dataclass(frozen=True)
class GroupScores:
    """How well the groups were estimated."""

    overall: Score  # over all groups and steps
    plain: Score  # the same for each group's plain mean of locally noised reports
    each: Mapping[str, Score]


def assigned(
    study: Study, groups: FilePath | Mapping[str, str], notes: list[str]
) -> tuple[Study, dict[str, str]]:
    """Each participant's group, and the study. One that lists no groups is given these."""
    from ..tables.lists import read_groups

    given = read_groups(groups, notes=notes) if isinstance(groups, str | os.PathLike) else groups
    if not isinstance(given, Mapping) or not given or not all(isinstance(n, str) for n in given.values()):
        raise InputError("groups must be a file's path, or a mapping from participants to groups' names")
    named = {str(who): unicodedata.normalize("NFC", name) for who, name in given.items()}
    names = [name for name in dict.fromkeys(named.values()) if name]
    if not study.groups:
        return edited(study, estimate={"groups": names}), named
    if unknown := set(names) - set(study.groups):
        raise InputError(f"the study has {no_such_groups(unknown, study.groups)}; `new --like` adds groups")
    return study, named


def places_of(study: Study, named: Mapping[str, str], ids: Sequence[str]) -> tuple[Ints, list[str]]:
    """Each participant's place in the study's groups, or -1 for none; and notes on those."""
    known = group_places(study.groups)
    places = np.array([known.get(named.get(who, ""), -1) for who in ids], np.int64)
    if (places < 0).all():
        raise InputError(
            f"the groups name none of the table's participants: they have {next(iter(named))!r}, "
            f"and the table has {ids[0]!r}"
        )
    outside = [ids[row] for row in np.flatnonzero(places < 0).tolist()]
    told = "participants in no group, who count for the fleet alone"
    return places, [f"{told}: {len(outside):,}, such as {outside[0]!r}"] if outside else []


def score_groups(
    study: Study,
    places: Ints,
    estimates: Sequence[Estimate],
    truth_and_plain: Callable[[Ints], tuple[Floats, Floats, Floats]],
) -> GroupScores:
    """`truth_and_plain` gives, for some participants, their truth, their plain mean and its std."""
    tables = [table for estimate in estimates if (table := group_table(estimate))]
    value, std = (np.stack([getattr(each, name) for each in tables], axis=1) for name in ("value", "std"))
    truth, mean, spread = np.stack(
        [truth_and_plain(np.flatnonzero(places == place)) for place in range(len(study.groups))], axis=1
    )
    each = dict(zip(study.groups, map(score, truth, value, std), strict=True))
    return GroupScores(score(truth, value, std), score(truth, mean, spread), each)
