import pytest

from dpfilter.tables import Columns, read_readings


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file. Other keywords are column options."""

    def run(content, *, period=None, names=None, counts=False, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_readings(path, period=period, names=names, counts=counts, columns=Columns(**options))

    return run
