"""A participant's group, and which retunings a study with groups may follow."""

import asyncio
import unicodedata
from contextlib import aclosing

from dpfilter.server.registry.registry import Registry
from dpfilter_sdk import InputError
from rigs.site import START, Site, admin, level, refused
from rigs.tickets import grouped


def retune(site, study, status=0):
    (path := site.root / "new.toml").write_text(study.text, encoding="utf-8")
    admin(site, "retune", path, status=status)


def test_the_answer_names_the_group_that_stands(tmp_path):
    with Site(tmp_path, grouped()) as site:
        client = site.client(group=unicodedata.normalize("NFD", "Zürich"))
        assert site.client(credential=client.credential, group="north").group == client.group == "Zürich"
        with refused("FAILED_PRECONDITION", f"no group '{'x' * 40}'...: it is not in estimate.groups"):
            site.client(group="x" * 500_000)


def test_a_fitted_study_moves_to_groups_which_are_then_only_added_to(site, capsys):
    client = site.client()
    client.send({START: 1.0})
    site.close(START)
    with refused("FAILED_PRECONDITION", "it has no groups"):
        site.client(group="north")
    retune(site, grouped("north"))
    retune(site, grouped("south", "north"))
    for each in (client, site.client(group="south")):
        each.send({START + 1: 1.0})
    site.close(START + 1)
    assert site.estimate(START + 1).reports == 2

    for study, why in [
        (grouped("south"), "lacks 'north'"),
        (level(), "keeps its groups"),
        (level(("rho = 0.25", "rho = 0.5")), "dpfilter new --like"),
    ]:
        retune(site, study, status=2)
        assert why in capsys.readouterr().err
    site.folder.study_file.write_text(level().text)  # as in an ingest folder that was made earlier
    site.restart()
    assert site.client(group="north").group == "north"


def test_two_retunings_at_once_cannot_drop_each_others_group(tmp_path, log_url):
    async def race(folder):
        async with aclosing(await folder.open_log(log_url)) as log:
            both = [Registry(log, grouped("a")) for _ in range(2)]
            for each in both:
                await each.start()
            return await asyncio.gather(
                both[0].retune(grouped("a", "b")), both[1].retune(grouped("a", "c")), return_exceptions=True
            )

    results = asyncio.run(race(Site(tmp_path, grouped("a")).folder))
    assert {type(result) for result in results} == {type(None), InputError}
