"""The index of devices, and the memory of which device an id meant."""

import numpy as np

from dpfilter.server.registry.device_ids import TAGGED, KnownIds
from dpfilter.server.registry.enrolment import Enrolment
from dpfilter.server.registry.hash_index import HashIndex
from rigs.gateway import deliver, packet
from rigs.site import START, Site, admin, level
from rigs.tickets import issue, listed


def test_the_index_agrees_with_a_dict_as_it_grows():
    rng, index, end = np.random.default_rng(0), HashIndex(), 0
    column = rng.integers(-(2**63), 2**63, 6000)
    column[::7] &= -(2**20)  # these all want one slot
    for count in (0, 1, 1, 2, 60, 1, 3000, 1000):
        index.add(column, np.arange(end, end := end + count))
        rows = {key: row for row, key in enumerate(column[:end].tolist())}
        assert index.find(column, column).tolist() == [rows.get(key, -1) for key in column.tolist()]
    assert index.find(column[:100], column[:100]).tolist() == list(range(100))  # as another thread may see it


def test_a_tag_depends_on_every_byte_of_an_id_and_on_the_process():
    ids = [bytes(size) for size in range(TAGGED)]
    ids += [bytes(at) + b"x" + bytes(TAGGED - 2 - at) for at in range(TAGGED - 1)]
    known, other = (KnownIds(Enrolment(level())) for _ in range(2))
    tags = known.tags(ids).tolist()
    assert len({0, *tags, *other.tags(ids).tolist()}) == 2 * len(ids) + 1
    assert known.tags([ids[5], b"x" * TAGGED, b"x" * 300]).tolist() == [tags[5], 0, 0]


def test_a_known_id_is_not_hashed_again_until_its_ticket_is_replaced(tmp_path, monkeypatch):
    ids, asked, look_up = ["a", "Zu\u0308rich", "x" * 100 + "1", "x" * 100 + "2"], [], Enrolment.pseudonyms_of
    with Site(tmp_path, tickets=True) as site:
        issue(site, "\n".join(["label", *ids, ""]))
        sent = [(each, packet(site.study, START)) for each in ids]
        assert deliver(site, *sent) == ["stored"] * 4
        monkeypatch.setattr(Enrolment, "pseudonyms_of", lambda *args: asked.extend(args[1]) or look_up(*args))
        assert deliver(site, *sent) == ["stored"] * 4
        assert set(asked) == {each.encode() for each in ids[2:]}
        admin(site, "replace", "a")
        assert deliver(site, *sent) == ["stored"] * 4
        assert sorted(listed(site, "state")) == [("enrolled",)] * 4 + [("revoked",)]
