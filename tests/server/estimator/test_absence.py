"""The daemon and those who do not report on time: presence, the enrolled, and each group's trust."""

import json
import shutil
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from compatibility.record import serve
from compatibility.record_tuned import STEPS, report
from dpfilter.results.doubts import Doubt
from dpfilter.server.estimator import state_machine
from dpfilter.server.estimator.state_machine import StateMachine
from dpfilter.server.log import Entry, Kind, control, records
from dpfilter_sdk import Study
from rigs.grouped import as_json, fleet_at
from rigs.masked import Device, Helper, grouped, proof_of
from rigs.site import START, Site, admin, command, level

pytestmark = pytest.mark.usefixtures("quick_stops")
SUM = "forget_after = 20", 'forget_after = 2\nstatistic = "sum"'


def summed(*groups):
    return Study.loads(grouped(*groups).text.replace(*SUM))


def printed(site, *flags):
    return [json.loads(line) for line in command("export", site.folder.path, "--json", *flags).splitlines()]


def test_a_group_that_goes_silent_is_untrusted_within_three_steps_and_no_other_is(tmp_path, log_url):
    with Site(tmp_path, grouped("stops", "turns", "lossy"), log_url) as site:
        rng, steps = np.random.default_rng(0), range(START, START + 30)
        due = {
            "stops": lambda step: step < START + 24,
            "turns": lambda step: step % 4 == 0,
            "lossy": lambda _: rng.random() < 0.6,
        }
        clients = [site.client(group=group) for group in [*due] * 3]
        for step in steps:
            for client in clients:
                if due[client.group](step):
                    client.send({step: rng.normal(5, site.study.sigma())})
            site.close(step)
            if step == START + 24:
                site.restart(*clients)
        silent = [
            (row["group"], row["step"] - START, row["trusted"])
            for row in printed(site, "--groups")
            if row["doubt"] == Doubt.SILENT.sentence
        ]
        assert silent == [("stops", step, False) for step in range(26, 30)]
        assert [row["trusted"] for row in printed(site, "--groups")[-3:]] == [False, True, True]


def test_an_uploader_counts_between_its_uploads_and_across_restarts(tmp_path, log_url):
    with Site(tmp_path, summed("a"), log_url) as site:
        punctual, uploader = [site.client() for _ in range(3)], site.client(group="a")
        for step in range(START, START + 24):
            for client in punctual:
                client.send({step: 10.0})
            if step in (START + 8, START + 16):
                assert set(uploader.send(dict.fromkeys(range(step - 8, step), 80.0))) == {"late"}
                site.restart(*punctual, uploader)  # the checkpoint holds the backlog
            site.close(step)
        rows = printed(site)
        assert [row["participants"] for row in rows] == [3] * 8 + [4] * 16
        assert [row["value"][0] for row in rows[12:]] == pytest.approx([110] * 12, abs=5)


def test_a_sum_of_a_study_with_matrices_is_not_trusted_if_it_lacks_most_senders(tmp_path):
    with Site(tmp_path, level(SUM)) as site:
        punctual, *uploaders = (site.client() for _ in range(3))
        for step in range(START, START + 14):
            punctual.send({step: 0.0})
            for client in uploaders if step == START + 4 else ():
                client.send(dict.fromkeys(range(START, step), 0.0))
            site.close(step)
        doubted = [row["step"] - START for row in printed(site) if row["doubt"] == Doubt.UNCOVERED.sentence]
        assert doubted == [*range(4, 12)]


@pytest.mark.parametrize("masked", [False, True], ids=["local", "masked"])
def test_the_enrolled_are_counted_as_they_come_and_go(tmp_path, masked):
    with fleet_at(tmp_path, grouped("a", "b"), masked=masked) as fleet:
        fleet.join("a", "a", "b", None)
        fleet.run([START], silent=[1])
        fleet.join("b")
        admin(fleet.site, "revoke", fleet.devices[0].status.participant)
        del fleet.devices[0]
        fleet.site.restart()
        fleet.run([START + 1])
        assert fleet.devices.pop().leave(60)
        fleet.run([START + 2])
        for flags in ((), ("--recompute",)):
            assert [row["enrolled"] for row in printed(fleet.site, *flags)] == [4, 4, 3]
            assert [row["enrolled"] for row in printed(fleet.site, "--groups", *flags)] == [2, 1, 1, 2, 1, 1]


def test_the_enrolled_of_a_released_checkpoint_are_counted_from_the_log(tmp_path):
    released = Path(__file__).parents[2] / "compatibility" / "release-2" / "tuned"
    root = shutil.copytree(released, tmp_path / "copy")
    (root / "aggregator" / "origin.toml").unlink()  # or it would start as a restored backup
    with ExitStack() as stack:
        site = serve(root, stack, START + STEPS)
        report(site, [STEPS])
        site.close(START + STEPS)
        assert printed(site)[-1]["enrolled"] == site.daemon.enrolment.active > 0


def test_failing_proofs_and_late_reports_bear_on_their_own_group_also_when_recomputed(tmp_path):
    def for_another_step(study, key, step, reading, model):
        return proof_of(study, key, step + 1, reading, model)

    helper = Helper(tmp_path, grouped("good", "bad"), proofs=True)
    with helper, Site(tmp_path, helper.study, helper_token=helper.token) as site:
        devices = [Device(site, helper, group=group) for group in ("good", "good", "good", "bad")]
        devices += [Device(site, helper, for_another_step, group="bad") for _ in range(2)]
        late = Device(site, helper, group="good")
        for step in (START, START + 1):
            for device in devices:
                device.report([step], 5.0)
            site.close(step)
            proofs = [proof_of(helper.study, late.key, step, [5.0], "tank")]
            assert late.client.send({step: 0.0}, values=[], proofs=proofs) == ["late"]
        rows = printed(site, "--groups")
        assert [row["doubt"] for row in rows] == [None, Doubt.REJECTED.sentence] * 2
        assert [row["participants"] for row in rows] == [3, 1, 4, 1]
        assert rows == printed(site, "--groups", "--recompute")


@pytest.mark.parametrize("study", [summed("a"), level(SUM)], ids=["self-tuning", "matrices"])
def test_late_reports_give_the_same_estimates_from_a_checkpoint_after_any_entry(study, monkeypatch):
    monkeypatch.setattr(state_machine, "LATE_BYTES", 400)
    rng, journal = np.random.default_rng(0), [(Kind.CLOSE, records.STEP.pack(-1 + START))]
    for step in range(START, START + 16):
        for who in range(8):
            steps = [step] if who < 2 else range(step - 6, step) if step % 6 == who % 6 else []
            rows = np.zeros(len(steps), records.report_dtype(study))
            rows["id"], rows["step"], rows["sigma"] = who, steps, study.sigma()
            rows["values"] = rng.integers(0, 2, (len(steps), 1))
            journal += [(Kind.REPORTS, rows.tobytes())] * bool(len(rows))
        if step == START + 9:
            journal.append((Kind.CONTROL, control.encode(control.Revoke(step % 6))))
        journal.append((Kind.CLOSE, records.STEP.pack(step)))
    steady, restored, published = StateMachine(study), StateMachine(study), ([], [])
    for position, (kind, data) in enumerate(journal, 1):
        for machine, own in zip((steady, restored), published, strict=True):
            machine.apply(Entry(position, kind, data))
            while machine.behind:
                own.append(as_json(machine.done + 1, machine.advance().estimate))
        restored = StateMachine.restore(position, restored.snapshot())
    assert published[0] == published[1]
    last = published[0][-1]
    assert last["participants"] == 7 if study.groups else last["doubt"] == Doubt.UNCOVERED.sentence
