"""Groups' names in messages."""

from collections.abc import Iterable, Sequence


def quoted(names: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(repr(name[:60]) for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if len(names) > most else "")


def no_such_groups(unknown: Iterable[str], groups: Sequence[str]) -> str:
    """Follows "the study has". It names them all, so that one run shows every misspelling."""
    known = f"its groups are {quoted(groups)}" if groups else "it has no groups"
    return f"no group {quoted(sorted(unknown))}; {known}"
