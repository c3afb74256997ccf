import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

# Two test workers and their daemons already fill a small machine.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

MEMORY = "/dev/shm"


def pytest_configure(config):
    config.addinivalue_line("markers", "in_memory: it makes many commits, which need not wait for a disk")


@pytest.fixture
def tmp_path(tmp_path, request, monkeypatch):
    """In memory for a test with the mark `in_memory`, if there is room. So are its child processes' own."""
    marked = request.node.get_closest_marker("in_memory")
    if not (marked and os.access(MEMORY, os.W_OK) and shutil.disk_usage(MEMORY).free > 1 << 30):
        yield tmp_path
        return
    with tempfile.TemporaryDirectory(dir=MEMORY, prefix="dpfilter-test-") as folder:
        monkeypatch.setenv("TMPDIR", folder)
        yield Path(folder)
