import numpy as np

from dpfilter.server.log import records
from dpfilter.server.registry.heard import LastHeard
from rigs.site import level


def test_it_agrees_with_a_dictionary_through_merges_and_checkpoints():
    random, heard, expected = np.random.default_rng(0), LastHeard(), {}
    everybody = np.array([0, *random.integers(2**63 - 1, size=20)])
    for turn in range(60):
        ids = random.permutation(everybody) if turn % 4 == 3 else random.choice(everybody, 9)
        rows = np.zeros(len(ids), records.report_dtype(level()))
        rows["id"], rows["step"] = ids, turn + random.integers(30, size=len(ids))
        for who, step in rows[["id", "step"]].tolist():
            expected[who] = max(step, expected.get(who, 0))
        heard.note(rows)
        if turn % 2:
            assert heard.steps() == expected
        elif turn % 4:
            heard = LastHeard(heard.state())
    del expected[0]
    assert LastHeard(heard.state(without={0})).steps() == expected
