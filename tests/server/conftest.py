import pytest

from rigs.processes import NatsNode
from rigs.site import Site


@pytest.fixture(scope="session")
def nats_url(tmp_path_factory):
    with NatsNode(tmp_path_factory.mktemp("nats") / "single") as node:
        yield node.url


@pytest.fixture(params=["sqlite", "jetstream"])
def log_url(request):
    return request.getfixturevalue("nats_url") if request.param == "jetstream" else None


@pytest.fixture
def quick_stops(monkeypatch):
    """A stopping daemon waits a second for participants' streams, which stay open."""
    monkeypatch.setattr("dpfilter.server.rpc.serving.DRAIN", 0.05)


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as running:
        yield running


@pytest.fixture
def either_site(tmp_path, log_url):
    with Site(tmp_path, log=log_url) as running:
        yield running
