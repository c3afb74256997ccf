"""Serving a copy of an aggregator's folder, after the original has gone on."""

import logging
import os
import shutil
import time
from contextlib import contextmanager

import numpy as np
import pytest
from scipy import stats

from dpfilter.server.deployment.folder import Folder
from dpfilter.server.helper.own_noise import own_noise
from dpfilter.server.helper.store import Answer, HelperStore
from dpfilter_sdk.mechanisms import masking
from dpfilter_sdk.mechanisms.masked import Masked
from dpfilter_sdk.study.fixed_point import fixed_point
from dpfilter_sdk.transport.invite import Invite
from rigs.masked import SIGMA, Helper, recorded_sums
from rigs.processes import eventually
from rigs.site import START, Client, Site, admin, command, level, refused, with_helper
from support import example


def back_up(site, target):
    admin(site, "backup", target)


def back_up_as_release_1(site, target):
    admin(site, "backup", target)
    Folder(target).origin_file.unlink()


def copy_files(site, target):
    site.__exit__()
    shutil.copytree(site.folder.path, target)
    site.__enter__()


def copy_files_of_release_1(site, target):
    copy_files(site, target)
    Folder(target).origin_file.unlink()


def serve_instead(site, path, *clients):
    site.folder, site.log = Folder(path), None
    site.restart(*clients)


def roll_back(site, path):
    """As a disk's snapshot does: the same files, with their old bytes."""
    site.__exit__()
    site.folder.log_file.write_bytes(Folder(path).log_file.read_bytes())
    site.__enter__()


def flags(site):
    return [(int(row["step"]) - START, row["trusted"], row["complete"]) for row in site.export("--details")]


def report_masked(site, helper, steps):
    key = os.urandom(32)
    client, device = site.client(sealed_key=helper.seal(key)), Masked(helper.study, "tank", key)
    words = [device.release(step, [5.0], b"", 0)[0][0].values[0] for step in steps]
    client.send(dict.fromkeys(steps, 0.0), values=words)


@contextmanager
def steps_waiting(tmp_path):
    helper = Helper(tmp_path, level())
    with Site(tmp_path, helper.study, helper_token=helper.token) as site:
        report_masked(site, helper, range(START, START + 3))
        site.close(START + 2, wait=False)
        yield site, helper


def totals(site):
    sums = {step: found["tank"] for step, found in recorded_sums(site).items()}
    return {step: total[0] for step, (ids, total, *_) in sums.items() if len(ids)}


@pytest.mark.parametrize("copy", [back_up, back_up_as_release_1, copy_files, copy_files_of_release_1])
def test_a_copy_gives_up_the_steps_that_waited_for_the_helper(tmp_path, copy):
    with steps_waiting(tmp_path) as (site, helper):
        copy(site, tmp_path / "copy")
        with helper:
            site.close(START + 2)
            assert len(totals(site)) == 3
            serve_instead(site, tmp_path / "copy")
            report_masked(site, helper, [START + 3])
            site.close(START + 3)
        assert list(totals(site)) == [START + 3]
        assert flags(site) == [(0, "0", "0"), (1, "0", "0"), (2, "0", "0"), (3, "1", "1")]
        assert site.export("--recompute", "--details") == site.export("--details")


def test_a_silent_step_after_one_that_was_given_up_is_marked_too(tmp_path):
    with steps_waiting(tmp_path) as (site, helper):
        site.close(START + 3, wait=False)
        copy_files(site, tmp_path / "copy")
        with helper:
            site.close(START + 3)
            serve_instead(site, tmp_path / "copy")
            site.close(START + 4)
        assert flags(site)[2:] == [(2, "0", "0"), (3, "0", "0"), (4, "1", "1")]
        assert site.export("--recompute", "--details") == site.export("--details")


def test_a_copy_that_cannot_know_it_adds_the_same_noise(tmp_path):
    with steps_waiting(tmp_path) as (site, helper):
        copy_files(site, tmp_path / "copy")
        with helper:
            site.close(START + 2)
            first = totals(site)
            roll_back(site, tmp_path / "copy")
            site.close(START + 2)
        assert totals(site) == first and len(set(first.values())) == 3


def test_a_helper_that_leaves_one_out_the_second_time_cannot_cancel_the_noise(tmp_path, monkeypatch):
    def noiseless(store, study, model, step, handles, lists):
        keys = store._known(study.fingerprint(model))
        listed = list(map(keys.get, handles))
        if None in listed:
            return Answer(unknown=range(len(listed)))
        masks = masking.masks(listed[left_out:], study.fingerprint(model), step, 1).sum(axis=0)
        return Answer(excluded=range(left_out), words=masks.tolist())

    monkeypatch.setattr(HelperStore, "unmask", noiseless)
    helper, steps = Helper(tmp_path, level()), range(START, START + 50)
    with Site(tmp_path, helper.study, helper_token=helper.token) as site:
        for _ in range(2):
            report_masked(site, helper, steps)
        site.close(steps[-1], wait=False)
        copy_files(site, tmp_path / "copy")
        left_out = 0
        with helper:
            site.close(steps[-1])
            first, left_out = totals(site), 1
            roll_back(site, tmp_path / "copy")
            site.close(steps[-1])
        second = totals(site)
    assert np.std([first[step] - second[step] for step in steps]) > 0.6 * SIGMA  # 1.41 is expected


def test_the_aggregators_noise_is_normal_and_needs_its_secret_and_every_credential():
    study = with_helper(level(), {"address": "127.0.0.1:1", "public_key": "09" * 32})
    point, digests = fixed_point(study, "tank"), [b"aa" * 32, b"bb" * 32]

    def drawn(digests, secret="cc" * 32):
        words = [own_noise(study, "tank", step, secret, [digests])[0, 0] for step in range(4000)]
        return np.ldexp(words, point.exponent) / point.sigma

    z = drawn(digests)
    assert stats.kstest(z, "norm").pvalue > 0.01 and abs(np.corrcoef(z[1:], z[:-1])[0, 1]) < 0.05
    assert (drawn(digests[::-1]) == z).all()
    assert abs(np.corrcoef(z, drawn(digests, "dd" * 32))[0, 1]) < 0.05
    for other in (digests[:1], [digests[0], b"bb" * 31 + b"bc"]):  # the last has the same pseudonyms
        assert abs(np.corrcoef(z, drawn(other))[0, 1]) < 0.05


@pytest.mark.parametrize("copy", [back_up, back_up_as_release_1, copy_files])
def test_a_copy_marks_the_steps_since_it_was_made(tmp_path, copy, caplog):
    with Site(tmp_path) as site, caplog.at_level(logging.INFO, "dpfilter"):
        client = site.client()
        client.send({START: 1.0})
        site.close(START)
        copy(site, tmp_path / "copy")
        site.close(START + 3)
        assert "restored" not in caplog.text
        serve_instead(site, tmp_path / "copy", client)
        assert "cannot know" in caplog.text and "erasure" in caplog.text
        client.send({START + 4: 1.0})
        site.close(START + 4)
        site.restart()  # it is no longer a copy
        site.close(START + 5)
        assert [step for step, *both in flags(site) if both != ["1", "1"]] == [1, 2, 3]
        assert flags(site)[1] == (1, "0", "0")
        assert site.export("--recompute", "--details") == site.export("--details")


@pytest.mark.parametrize("study", [level(), example("events")], ids=["models", "events"])
def test_the_marks_outlast_a_checkpoint_and_split_a_stretch_with_nobody(tmp_path, study):
    with Site(tmp_path, study) as site:
        site.close(START)
        back_up(site, tmp_path / "copy")
        site.close(START + 3)
        settings = Folder(tmp_path / "copy").settings_file
        settings.write_text(settings.read_text().replace("catch_up = 0.0", "catch_up = 3600"))
        serve_instead(site, tmp_path / "copy")
        eventually(lambda: site.daemon.estimator.machine and site.daemon.estimator._at_rest)
        settings.write_text(settings.read_text().replace("catch_up = 3600", "catch_up = 0"))
        site.clock.now += 3 * study.period
        serve_instead(site, tmp_path / "copy")
        site.close(START + 6)
        assert [step for step, _, complete in flags(site) if complete == "0"] == [1, 2, 3]
        assert site.export("--recompute", "--details") == site.export("--details")


def test_the_operator_can_say_that_a_folder_was_rolled_back(site, tmp_path):
    site.close(START)
    copy_files(site, tmp_path / "copy")
    site.close(START + 2)
    admin(site, "restored", status=2)  # not while the daemon runs
    site.__exit__()
    site.folder.log_file.write_bytes(Folder(tmp_path / "copy").log_file.read_bytes())
    admin(site, "restored")
    site.__enter__()
    site.close(START + 3)
    assert [complete for _, _, complete in flags(site)] == ["1", "0", "0", "1"]


def test_the_operator_can_say_that_a_stream_was_rolled_back(tmp_path, nats_url):
    site = Site(tmp_path, level(("period = 1.0", "period = 1e6")), nats_url)
    now = site.study.step_at(time.time())
    site.clock.now = (now - 2.5) * site.study.period
    with site:
        site.close(now - 3)
    admin(site, "restored")
    with site:
        site.close(now)
    assert [complete for _, _, complete in flags(site)] == ["1", "0", "0", "1"]


def test_a_copy_must_be_served_before_its_log_moves(site, tmp_path, nats_url, capsys):
    back_up(site, tmp_path / "copy")
    command("admin", "migrate", tmp_path / "copy", nats_url, status=2)
    assert "serve it once" in capsys.readouterr().err


def test_the_checklist_after_a_restore(either_site, tmp_path):
    site, old = either_site, Invite.load(either_site.folder.invite_file).token
    erased = site.client()
    erased.send({START: 1.0})
    back_up(site, tmp_path / "copy")
    admin(site, "erase", erased.id)
    admin(site, "rotate-invite")
    newcomer, revoked, shipped = site.client(), site.client(), site.folder.invite_file
    admin(site, "revoke", revoked.id)
    site.close(START)

    serve_instead(site, tmp_path / "copy", erased)
    admin(site, "erase", erased.id)
    admin(site, "revoke", revoked.id)  # the copy has never heard of it
    admin(site, "rotate-invite", "--invite", shipped)
    site.restart(erased)
    assert Invite.load(site.folder.invite_file).token == Invite.load(shipped).token
    assert site.client(credential=newcomer.credential).send({START + 1: 1.0}) == ["stored"]
    for client in (erased, site.client(credential=revoked.credential)):
        with refused("PERMISSION_DENIED", "revoked"):
            client.send({START + 1: 1.0})
    with refused("UNAUTHENTICATED"):
        Client(site.channel, site.study, old)
    assert [int(row["participant"]) for row in site.export("--reports")] == [newcomer.id]
    assert site.daemon.enrolment.active == 1
