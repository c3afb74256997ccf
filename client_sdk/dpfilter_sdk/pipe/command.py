"""Read true readings from standard input, and send the aggregator one noisy report for each step.

Run it on the device. Each line holds one reading, as numbers, a CSV row or JSON, and belongs to the
step in which it arrives. At the end of the input, or on SIGTERM or Ctrl-C, the current step is reported and
the pending reports are sent.
"""

import argparse
import json
import math
import os
import signal
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import NoReturn

from ..errors import DpfilterError, InputError
from ..observing.combiners import FOR_READINGS
from ..participant import Participant
from ..state.locks import Wakeup
from ..state.outbox import Status
from ..study import Study
from .clipping import ClippingCheck
from .lines import LONGEST_LINE, LineParser, split_lines
from .single_values import take_single_values

_EXIT_STATUS = (
    "The exit status is 0 if every report was delivered, and 1 if some were not or the input could not be "
    "read. It is 2 if an argument, a file or the state is bad, or if there were lines but no reading."
)
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " "}
_UNEVEN = (
    "some lines have a reading and others do not. The aggregator sees which steps have none, so if that "
    "depends on the value, it gives the value away. Have the device print every value in one way, or give "
    "--default"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see dpfilter-report --help")


def parser() -> argparse.ArgumentParser:
    made = _Parser(prog="dpfilter-report", description=__doc__, epilog=_EXIT_STATUS)
    take_single_values(made)
    add = made.add_argument
    add("study", metavar="STUDY", help="the study file")
    add("invite", metavar="INVITE", help="the invite.toml that `dpfilter init` wrote")
    add(
        "state",
        metavar="STATE",
        help="a folder for this device alone, made if needed. It records which steps were reported: keep "
        "it, and never copy it or restore it from a backup",
    )
    add(
        "--field",
        action="append",
        default=[],
        help="where a reading is in each line: a JSON key such as ENERGY.Power, a column's name, or a "
        "column's number from 1. Give it once for each of the study's readings, in their order (default: "
        "the keys or columns with the readings' names, or else the whole row)",
    )
    add(
        "--combine",
        choices=list(FOR_READINGS),
        help="how a step's readings become one value; increase is for a register that counts up (default: "
        "mean, or sum in an event study)",
    )
    add(
        "--modulus",
        type=float,
        metavar="N",
        help="with --combine increase: the reading at which the register wraps round to 0, such as 65536",
    )
    add(
        "--default",
        type=float,
        metavar="VALUE",
        help="the reading where a JSON field is left out or a cell is empty, as some devices do for 0",
    )
    add(
        "--separator",
        choices=list(_SEPARATORS),
        help="what separates a row's cells, where that is in doubt, as in `room 1,840`",
    )
    add("--model", metavar="NAME", help="which of the study's models this device is, if there are several")
    add(
        "--rho",
        type=float,
        help="hide larger changes than the study's rho does, with more noise. STATE remembers it",
    )
    add("--group", metavar="NAME", help="this device's group. It is not hidden, and is fixed at enrolment")
    add(
        "--ticket",
        help="this device's secret from `dpfilter admin tickets`. Other users can see a command's arguments, "
        "so prefer to set DPFILTER_TICKET in the environment",
    )
    add(
        "--rejoin",
        action="store_true",
        help="if the operator has revoked this device, enrol again from the same STATE. A new ticket has "
        "this effect by itself",
    )
    add(
        "--timeout",
        type=float,
        default=10.0,
        metavar="SECONDS",
        help="how long to go on sending at the end. The next start sends the rest (default: 10)",
    )
    add("--json", action="store_true", help="at the end, print the counts of lines and reports as JSON")
    return made


class _Reader:
    """Reads on a thread, so that a signal need not interrupt a line that is half handled."""

    def __init__(self, lines: LineParser, clipping: ClippingCheck | None) -> None:
        self.readings = self.bad_lines = 0
        self.failure = ""
        self._shapes: set[tuple[bool, ...]] = set()  # which readings the lines had, until two have differed
        self.stopped = False
        self.wakeup, self._lines, self._clipping = Wakeup(), lines, clipping

    def stop(self, *_: object) -> None:
        self.stopped = True
        self.wakeup.notify()

    def run(self, me: Participant) -> None:
        try:
            for number, line in enumerate(split_lines(lambda: os.read(0, LONGEST_LINE)), 1):
                self._observe(me, number, line)
        except Exception as error:  # no traceback is printed, since its frames hold readings
            if not self.stopped:
                known = isinstance(error, DpfilterError | OSError)
                self.failure = f"cannot go on reading: {error if known else type(error).__name__}"
        finally:
            self.stop()

    def _observe(self, me: Participant, number: int, line: str | None) -> None:
        try:
            if line is None:
                raise InputError(f"it is longer than {LONGEST_LINE // 1024} KiB")
            if (reading := self._lines.parse(line)) is not None:
                me.observe(reading)
                self.readings += 1
                self._note_shape(tuple(map(math.isnan, reading)))
                if self._clipping and (warning := self._clipping.warning(reading)):
                    _say(warning)
        except InputError as error:
            self.bad_lines += 1
            if math.log10(self.bad_lines).is_integer():  # the 1st, the 10th, the 100th
                _say(f"line {number} is skipped: {error} ({self.bad_lines} bad so far)")
            self._note_shape(())

    def _note_shape(self, shape: tuple[bool, ...]) -> None:
        if len(self._shapes) < 2:
            self._shapes.add(shape)
            if len(self._shapes) == 2:
                _say(_UNEVEN)


class _Trouble:
    """Says each new trouble once, and says when an outage is over."""

    def __init__(self) -> None:
        self._shown: str | None = None
        self._cut_off = False

    def show(self, status: Status) -> None:
        cut_off = bool(status.last_error) and not status.connected
        if status.last_error and status.last_error != self._shown:
            _say(status.last_error)
        if self._cut_off and status.connected:
            _say("connected again")
        self._shown, self._cut_off = status.last_error, cut_off


def main(argv: Sequence[str] | None = None) -> int:
    try:
        return _run(parser().parse_args(argv))
    except DpfilterError as error:
        _say(str(error))
        return 2


def _run(args: argparse.Namespace) -> int:
    if not args.timeout >= 0:
        raise InputError("--timeout must be a number of seconds, from 0 on")
    if args.default is not None and not math.isfinite(args.default):
        raise InputError("--default must be a number")
    if sys.stdin is None:  # the state's first file would take its descriptor
        raise InputError("standard input is closed; pipe the readings in")
    if os.path.basename(args.study) == "invite.toml":
        raise InputError(f"{args.study} is an invite; the order of the arguments is STUDY INVITE STATE")
    study = Study.load(args.study)
    # The warning says something of the readings. A person at a terminal may see that; a log might be sent on.
    watched = os.isatty(2) and not study.events and args.combine != "increase"
    clipping = ClippingCheck(study.models[study.model_name(args.model)]) if watched else None
    default = math.nan if args.default is None else args.default
    lines = LineParser(study.readings(args.model), args.field, default, _SEPARATORS.get(args.separator, ""))
    reader = _Reader(lines, clipping)
    for name in ("SIGTERM", "SIGINT", "SIGHUP"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, reader.stop)
    me = Participant(
        study,
        args.invite,
        args.state,
        model=args.model,
        rho=args.rho,
        group=args.group,
        ticket=args.ticket or os.environ.get("DPFILTER_TICKET") or None,
        combine=args.combine or ("sum" if study.events else "mean"),
        modulus=args.modulus,
        rejoin=args.rejoin,
    )
    try:
        before, trouble = me.status, _Trouble()
        threading.Thread(target=reader.run, args=[me], name="dpfilter-reader", daemon=True).start()
        while not reader.stopped:
            reader.wakeup.wait(1.0)
            trouble.show(me.status)
    finally:
        me.close(args.timeout)
    trouble.show(status := me.status)
    if reader.failure:
        _say(reader.failure)
    _say(
        f"{reader.readings} reading(s) and {reader.bad_lines} bad line(s); "
        f"{status.stored - before.stored} report(s) stored, {status.pending} kept for the next start"
    )
    if args.json:
        print(json.dumps({"readings": reader.readings, "bad_lines": reader.bad_lines} | asdict(status)))
    if reader.bad_lines and not reader.readings:
        return 2
    lost = status.discarded or (status.refused, status.dropped) != (before.refused, before.dropped)
    return 1 if status.pending or lost or reader.failure else 0


def _say(text: str) -> None:
    with suppress(OSError):  # a closed terminal must not stop the last step from being sent
        os.write(2, f"dpfilter-report: {text}\n".encode(errors="replace"))


if __name__ == "__main__":
    sys.exit(main())
