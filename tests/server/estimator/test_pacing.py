from types import SimpleNamespace

import pytest

from dpfilter.server.estimator import pacing


@pytest.mark.parametrize(
    ("size", "work", "due_from"),
    [
        (1000, {}, 11),
        (5_000_000, {"read": 4_000_000, "seconds": 0.5}, 3601),
        (5_000_000, {"read": 5_000_000}, 11),
        (5_000_000, {"seconds": 1.0}, 11),
    ],
)
def test_a_large_checkpoint_waits_until_it_saves_work(monkeypatch, size, work, due_from):
    monkeypatch.setattr(pacing, "time", clock := SimpleNamespace(monotonic=lambda: 0))
    paced = pacing.Pacing(3600, size)
    paced.count(**work)
    clock.monotonic = lambda: due_from - 2
    assert not paced.due
    clock.monotonic = lambda: due_from
    assert paced.due
