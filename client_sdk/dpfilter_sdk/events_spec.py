"""The `[events]` table of a study."""

from collections.abc import Iterable
from dataclasses import dataclass

from .toml_file import Table


@dataclass(frozen=True)
class Events:
    """What an event study publishes, and by which mechanism."""

    mechanism: str

    def fingerprint_parts(self) -> list[str | Iterable[float]]:
        """The parts that the device uses."""
        return [self.mechanism]


def parse_events(table: Table) -> Events:
    return Events(table.choice("mechanism", ("input", "input-laplace", "zfe", "mmse"), "zfe"))
