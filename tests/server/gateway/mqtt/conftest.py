import pytest

from rigs.mosquitto import Mosquitto


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path / "broker", log_type="all") as started:
        yield started
