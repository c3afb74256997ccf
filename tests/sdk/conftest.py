import pytest

from dpfilter_sdk import Participant
from rigs.capture import Capture
from rigs.site import level


@pytest.fixture
def down(tmp_path):
    """An aggregator that is not running yet."""
    return Capture(tmp_path)


@pytest.fixture
def wire(down):
    with down:
        yield down


@pytest.fixture
def join(tmp_path, down):
    """Opens a participant on one state folder, and closes it after the test."""
    opened = []

    def join(study=None, **options):
        opened.append(Participant(study or level(), down.invite, tmp_path / "state", **options))
        return opened[-1]

    yield join
    for participant in opened:
        participant.close(0)
