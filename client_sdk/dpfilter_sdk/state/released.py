"""The record of which steps have been released. Callers hold a transaction.

Steps are kept as runs from `first` to `last`, not as a high mark: a clock that ran ahead must not block
today. The record has two parts, the table `released` and the outbox's newest row, which names the run that
it ends. So a report that continues a run is recorded by its own row, and costs one page of flash.
`catch_up` copies that row into the table, and must come before the row is deleted or another run follows it.
"""

from sqlite3 import Connection

MAX_RUNS = 100_000

# A report's id is its number among those released.
COUNT = "max(released, coalesce((SELECT max(id) FROM outbox), 0))"


def newest_run(db: Connection) -> tuple[int, int] | None:
    """The run that the outbox's newest row ends. Rows from format 1 name none: the table has theirs."""
    row = db.execute("SELECT run, step FROM outbox ORDER BY id DESC LIMIT 1").fetchone()
    return (row[0], row[1]) if row and row[0] is not None else None


def run_before(db: Connection, step: int) -> tuple[int, int] | None:
    """Of the runs that begin at or before `step`, the one that ends last."""
    runs = _in_table(db, step), newest_run(db)
    return max((run for run in runs if run and run[0] <= step), key=lambda run: run[1], default=None)


def total(db: Connection) -> float:
    """How many steps count as released."""
    steps: float = db.execute("SELECT total(last - first + 1) FROM released").fetchone()[0]
    if run := newest_run(db):
        _, end = _in_table(db, run[0]) or (0, -1)
        steps += max(0, run[1] - end) if end >= run[0] else 0  # its first step is always in the table
    return steps


def catch_up(db: Connection) -> None:
    if run := newest_run(db):
        _enter(db, *run)
    db.execute(f"UPDATE state SET released = {COUNT} WHERE released < {COUNT}")


def add_run(db: Connection, first: int, last: int) -> None:
    catch_up(db)
    if _enter(db, first, last) and db.execute("SELECT count(*) FROM released").fetchone()[0] > MAX_RUNS:
        # Give up the oldest gap: its steps count as released from now on, which errs on the safe side.
        (oldest, _), (second, end) = db.execute("SELECT * FROM released ORDER BY first LIMIT 2")
        db.execute("DELETE FROM released WHERE first = ?", (second,))
        _enter(db, oldest, end)


def _in_table(db: Connection, step: int) -> tuple[int, int] | None:
    query = "SELECT first, last FROM released WHERE first <= ? ORDER BY first DESC LIMIT 1"
    run: tuple[int, int] | None = db.execute(query, (step,)).fetchone()
    return run


def _enter(db: Connection, first: int, last: int) -> bool:
    """Lengthen the run that holds `first`, so that runs never overlap. True if a new one was needed."""
    start, end = _in_table(db, first) or (first, -1)
    if end < last:
        db.execute("INSERT OR REPLACE INTO released VALUES (?, ?)", (start if end >= first else first, last))
    return end < first
