"""The parser that every command uses: how its help is laid out, and what it says of a mistake."""

import argparse
import difflib
import inspect
import re
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, NoReturn


def describe(parser: argparse.ArgumentParser, text: str, *examples: str) -> None:
    """What the command does and when to use it, for `--help` and the reference."""
    parser.description = inspect.cleandoc(text)
    if examples:
        parser.epilog = f"example{'s' * (len(examples) > 1)}:\n" + textwrap.indent("\n".join(examples), "  ")


class _Formatter(argparse.HelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=28)

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        """Paragraphs stay apart, and those with indented lines stay as they are."""
        return "\n\n".join(
            part if "\n " in part else textwrap.indent("\n".join(self._split_lines(part, width)), indent)
            for part in text.split("\n\n")
        )

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(" ".join(text.split()), width, break_on_hyphens=False)  # options stay whole


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        from dpfilter_sdk.pipe.single_values import take_single_values  # slow, so not before `main` runs

        super().__init__(formatter_class=_Formatter, **options)
        take_single_values(self)
        self._negative_number_matcher = re.compile(r"-\.?[0-9]")  # or -1e3 would be taken for an option
        self.register("type", int, _expecting(int, "a whole number"))
        self.register("type", float, _expecting(float, "a number"))

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see `{self.prog} --help`)\n")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A command refuses what it does not know itself, so that the message points to its own help."""
        found, unknown = super().parse_known_args(args, namespace)
        if unknown and unknown[0].startswith("-"):
            option = unknown[0].partition("=")[0]
            self.error(f"there is no option {option!r}{_guess(option, self._option_string_actions)}")
        if unknown:
            self.error(f"{unknown[0]!r} is one argument too many; it may need an option before it")
        return found, unknown

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if isinstance(action.choices, dict) and value not in action.choices:
            hint = _guess(value, action.choices) or f"; the {action.dest} comes right after `{self.prog}`"
            self.error(f"there is no {action.dest} {value!r}{hint}")
        super()._check_value(action, value)


def _guess(word: str, known: Iterable[str]) -> str:
    spellings = {each.lstrip("-"): each for each in known}
    close = difflib.get_close_matches(word.lstrip("-"), spellings, 1)
    return f"; did you mean `{spellings[close[0]]}`?" if close else ""


def _expecting(convert: Callable[[str], float], what: str) -> Callable[[str], float]:
    def converted(text: str) -> float:
        try:
            return convert(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected {what}, not {text!r}") from None

    return converted
