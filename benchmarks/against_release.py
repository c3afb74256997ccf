"""This tree beside an earlier commit, by default release 2. It takes about five minutes on an idle machine.

Each tree runs its own million.py, ingest.py (one report in a message) and at_rest.py, and they take turns.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from common import HERE, finish, target

SINGLE_REPORTS = """
import ingest
ingest.SECONDS = {seconds}
print("rate:", ingest.measure(["-m", "dpfilter", "serve"], 1)[0])
"""


def run(tree: Path, args: list[object], *patterns: str) -> list[float]:
    """Run Python on a tree's code. For each pattern, gives the mean of the numbers that follow it."""
    path = os.pathsep.join(str(tree / part) for part in ("aggregator", "client_sdk"))
    command, env = [sys.executable, *map(str, args)], os.environ | {"PYTHONPATH": path}
    done = subprocess.run(command, cwd=tree / "benchmarks", env=env, capture_output=True, text=True)
    found = [re.findall(rf"{pattern} ([\d.]+)", done.stdout, re.MULTILINE) for pattern in patterns]
    if not all(found) or (done.returncode and "MISSED" not in done.stdout):
        raise SystemExit(f"{args} failed in {tree}:\n{done.stdout}{done.stderr}")
    return [float(np.mean(np.array(numbers, float))) for numbers in found]


def compare(trees: list[Path], rounds: int, args: list[object], figures: dict[str, str]) -> list[np.ndarray]:
    """For each figure, found by its pattern: its median in the earlier tree, and in this one."""
    results = [[run(tree, args, *figures.values()) for tree in trees] for _ in range(rounds)]
    medians = list(np.median(results, axis=0).T)
    for name, (before, after) in zip(figures, medians, strict=True):
        print(f"{name}: {before:,.3f} before, {after:,.3f} in this tree", flush=True)
    return medians


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="c29dc48")
    parser.add_argument("--devices", type=int, default=1_000_000, help="in million.py")
    parser.add_argument("--seconds", type=float, default=5, help="of each round of single reports")
    parser.add_argument("--steps", type=int, default=2000, help="in at_rest.py")
    parser.add_argument("--nats", action="store_true", help="at rest on JetStream too: 12 minutes more")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as root:
        trees = [Path(root), HERE.resolve().parent]
        archive = subprocess.run(["git", "archive", args.commit], cwd=trees[1], stdout=subprocess.PIPE)
        if archive.returncode:
            raise SystemExit(2)
        subprocess.run(["tar", "-xf", "-", "-C", root], input=archive.stdout, check=True)
        for tree in trees:
            run(tree, ["-m", "compileall", "-q", tree / "aggregator", tree / "client_sdk"])
            run(tree, ["-c", f"import dpfilter; assert dpfilter.__file__.startswith({str(tree)!r})"])

        figures = {
            "seconds for the mean step": "^step: .* published after",
            "seconds for the slowest step": "slowest step:",
            "seconds of the daemon's CPU for a step": "^step: .* with",
            "peak memory, in GB": "in GB:",
        }
        mean, slowest, _, memory = compare(trees, 1, ["million.py", "--devices", args.devices], figures)
        target("the mean step, times as fast", mean[0] / mean[1], least=1.5)
        target("the slowest step, times as fast", slowest[0] / slowest[1], least=1.5)
        target("peak memory, times as much", memory[1] / memory[0], most=1)

        program = SINGLE_REPORTS.format(seconds=args.seconds)
        (rate,) = compare(trees, 3, ["-c", program], {"single reports a second": "^rate:"})
        target("single reports, times as fast", rate[1] / rate[0], least=1)

        for case in ["sqlite-large", *["nats-large"] * args.nats]:
            name = f"{case}, bytes for a report at rest"
            (size,) = compare(trees, 1, ["at_rest.py", 1000, args.steps, case], {name: "reports:"})
            target(name, size[1], most=2.7)
    finish()


if __name__ == "__main__":
    main()
