"""The rule of every command line: an option that sets the promise to participants cannot be given two values.

argparse would let the last one win without a word. Somebody who writes `--rho 2000 --rho 1` for two readings
would then protect the first with 2,000 times too little noise. Other options may be overridden.
"""

import argparse
from typing import Any

PROMISE = {
    *("--epsilon", "--delta", "--rho", "--hide", "--for", "--unit", "--period", "--bounds"),
    *("--lasting", "--lasting-cycle", "--like", "--study", "--model", "--combine", "--modulus"),
    *("--min-list-size", "--max-lists"),
}


def take_single_values(parser: argparse.ArgumentParser) -> None:
    """Applies to the options that are added after this, unless their action is to append."""
    for name in (None, "store"):
        parser.register("action", name, _StoreOnce)


class _StoreOnce(argparse.Action):
    _stored_in: argparse.Namespace | None = None  # the value there cannot tell, since it may be the default

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        differs = self._stored_in is namespace and getattr(namespace, self.dest) != values
        if differs and PROMISE.intersection(self.option_strings):
            raise argparse.ArgumentError(self, "takes one value, and was given two that differ; give it once")
        self._stored_in = namespace
        setattr(namespace, self.dest, values)
