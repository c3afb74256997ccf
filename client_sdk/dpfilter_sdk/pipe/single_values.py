"""The rule of every command line: an option that takes one value cannot be given two.

argparse would let the last one win without a word. Somebody who writes `--rho 2000 --rho 1` for two readings
would then protect the first with 2,000 times too little noise.
"""

import argparse
from typing import Any


def take_single_values(parser: argparse.ArgumentParser) -> None:
    """An option added after this may be repeated only with an equal value, unless its action is to append."""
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
        if self._stored_in is namespace and getattr(namespace, self.dest) != values:
            # The values are not shown, since one may be a URL with a password.
            raise argparse.ArgumentError(self, "takes one value, and was given two that differ; give it once")
        self._stored_in = namespace
        setattr(namespace, self.dest, values)
