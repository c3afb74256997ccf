"""What the benchmarks share: targets, and a daemon in its own process."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.deployment.settings import Limits
from dpfilter_sdk import Study

HERE = Path(__file__).parent
TRAFFIC = (HERE.parent / "examples" / "studies" / "traffic.toml").read_text()
STUDY = Study.loads(TRAFFIC.replace("[estimate]", "[estimate]\nforget_after = 100000"))

_missed: list[str] = []


def target(name: str, value: float, *, least: float | None = None, most: float | None = None) -> None:
    met = (least is None or value >= least) and (most is None or value <= most)
    limits = (("at least", least), ("at most", most))
    goal = " and ".join(f"{word} {limit:,.6g}" for word, limit in limits if limit is not None)
    print(f"{name}: {value:,.{4 if abs(value) < 1 else 3}f} ({goal}){'' if met else '  MISSED'}", flush=True)
    _missed.extend([name] * (not met))


def finish() -> None:
    sys.exit(1 if _missed else 0)


@contextmanager
def new_aggregator(**settings: Any) -> Iterator[Folder]:
    with tempfile.TemporaryDirectory() as root:
        limits = Limits(reports_per_second=1e9)
        yield Folder.create(Path(root, "aggregator"), STUDY, ["127.0.0.1:0"], limits=limits, **settings)


@contextmanager
def server(*args: object) -> Iterator[psutil.Process]:
    """Python with these arguments, from when it prints `ready`."""
    command = [sys.executable, *map(str, args)]
    with tempfile.TemporaryFile("w+") as log, subprocess.Popen(command, stdout=-1, stderr=log) as process:
        try:
            if not process.stdout or b"ready" not in process.stdout.readline():
                log.seek(0)
                raise SystemExit(log.read())
            yield psutil.Process(process.pid)
        finally:
            process.kill()


def load(folder: Folder, pattern: str, **options: object) -> dict[str, Any]:
    """Run the load generator in its own process, and return what it measured."""
    command = [sys.executable, str(HERE / "load.py"), str(folder.path), pattern, json.dumps(options)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def cpu_seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])
