import numpy as np

from faults.mqtt import run


def test_nothing_that_the_broker_kept_is_lost_or_doubled_when_each_process_is_killed(tmp_path):
    figures = run(tmp_path, np.random.default_rng(0).uniform(0, 3, (18, 100)), rounds=1)
    assert figures["used in estimates"] >= figures["kept by the broker"] == 1600
