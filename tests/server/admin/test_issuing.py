"""`admin tickets`, `list` and `suspend`, and tickets through erasure, backup and migration."""

import asyncio
import json
import re
import tomllib
from contextlib import aclosing

import pytest

from dpfilter.server.admin import issuing
from dpfilter.server.admin.issuer import Issuer
from dpfilter.server.archive.copying import copy_log
from dpfilter.server.deployment.folder import Folder
from dpfilter.server.log import Kind, LogError, control
from dpfilter.server.log.backends.sqlite import SqliteLog
from dpfilter.server.registry.labels import erase_labels
from dpfilter.server.registry.registry import Registry
from dpfilter.server.registry.ticket_text import MAX_ISSUE
from dpfilter_sdk._proto import admin_pb2 as pb
from dpfilter_sdk._proto import aggregator_pb2
from dpfilter_sdk.transport.channel import bearer, method
from rigs.processes import eventually
from rigs.site import START, Client, Site, admin, command, level, refused
from rigs.tickets import grouped, issue, listed, rows_of, run_tickets


@pytest.fixture
def ticketed(tmp_path):
    with Site(tmp_path, grouped("north", "=1+1"), tickets=True) as running:
        yield running


def files_with(root, text):
    return [path.name for path in root.rglob("*") if path.is_file() and text.encode() in path.read_bytes()]


@pytest.mark.parametrize(("period", "grace"), [(1, 2), (60, 12), (900, 180), (86_400, 300)])
def test_init_chooses_a_grace_and_writes_a_format_that_release_1_refuses(tmp_path, period, grace):
    (tmp_path / "study.toml").write_text(level(("period = 1.0", f"period = {period}")).text)
    command("init", tmp_path / "new", "--study", tmp_path / "study.toml", "--tickets")
    settings = tomllib.loads((tmp_path / "new" / "aggregator.toml").read_text())
    assert (settings["format"], settings["tickets"], settings["grace"]) == (2, True, grace)


def test_labels_and_groups_stay_text_and_the_printed_table_can_be_given_again(ticketed):
    printed = run_tickets(ticketed, 'Label;Group\n=cmd();=1+1\n007;north\n"a,""b";\nน้ำ m²;north\n')
    shown = [("'=cmd()", "'=1+1"), ("007", "north"), ('a,"b', ""), ("น้ำ m²", "north")]
    assert [(row["label"], row["group"]) for row in rows_of(printed)] == shown
    assert listed(ticketed, "label", "group") == shown
    assert json.loads(admin(ticketed, "list", "--json").splitlines()[0])["label"] == "=cmd()"
    assert run_tickets(ticketed, printed) == printed


def test_running_it_again_makes_no_doubles_and_revives_nothing(ticketed, capsys):
    first = issue(ticketed, "used\nlost,north\ncancelled\n")
    ticketed.client(ticket=first["used"])
    admin(ticketed, "cancel", "cancelled")
    table = "used\nlost\ncancelled\nnew\n"
    assert run_tickets(ticketed, table, status=2) == ""
    assert "3 of the 4 labels have had a ticket, such as 'used'" in capsys.readouterr().err
    assert list(issue(ticketed, table, "--skip-known")) == ["new"]
    again = issue(ticketed, table, "--reissue")
    assert list(again) == ["lost", "new"]
    with refused("PERMISSION_DENIED", "was cancelled"):
        ticketed.client(ticket=first["lost"])
    assert ticketed.client(ticket=again["lost"]).group == "north"


@pytest.mark.parametrize(
    ("last", "why"),
    [
        (
            "z,west,\ny,nrth,",
            "'z': the aggregator's study has no group 'nrth', 'west'; its groups are 'north'",
        ),
        ("z,,1234", "not one that dpfilter"),
    ],
)
def test_a_bad_row_in_a_later_part_issues_nothing(ticketed, capsys, last, why):
    table = "label,group,ticket\n" + "".join(f"m{i},north,\n" for i in range(MAX_ISSUE)) + last
    assert run_tickets(ticketed, table, status=2) == ""
    assert why in capsys.readouterr().err
    assert not listed(ticketed, "label")


def test_an_empty_group_and_an_unknown_label_that_looks_like_a_number_are_pointed_out(ticketed, capsys):
    issue(ticketed, "a,north\nb,\n")
    assert "1 label(s) have no group in the file, such as 'b'" in capsys.readouterr().err
    admin(ticketed, "erase", "00002", status=2)
    assert "no ticket has the label '00002'" in capsys.readouterr().err


def test_refused_enrolments_are_counted_by_reason(ticketed):
    for ticket in ("", "T-wrong"):
        with refused("PERMISSION_DENIED"):
            ticketed.client(ticket=ticket)
    with refused("UNAUTHENTICATED"):
        Client(ticketed.channel, ticketed.study, "an old invite")
    ticketed.client(ticket=issue(ticketed, "a")["a"])
    counted = re.findall(r'refused_enrolments_total\{reason="(\w+)"\} ([1-9])', str(ticketed.get("/metrics")))
    assert dict(counted) == {"ticket": "2", "invite": "1"}


def test_a_device_is_told_when_its_ticket_or_group_is_not_the_one_that_counts(ticketed):
    tickets = issue(ticketed, "a,north\nb,north\n")

    def trouble(step, **options):
        with ticketed.participant("state", **options) as me:
            me.report([1.0], at=step)
            assert me.flush(30)
            return me.status.last_error

    assert "in the group 'north', not in '=1+1'" in trouble(1, ticket=tickets["a"], group="=1+1")
    assert trouble(2, ticket=tickets["a"].lower(), group="north") is trouble(3) is None
    assert "enrolled with another ticket" in trouble(4, ticket=tickets["b"])
    assert listed(ticketed, "label", "state") == [("a", "enrolled"), ("b", "unused")]


def test_the_longest_labels_and_groups_fit_the_messages_and_entries(tmp_path, nats_url):
    group = "🔌" * 200
    with Site(tmp_path, level(), nats_url, tickets=True) as site:
        text = grouped("G").text.replace('"G"', f'"{group}"')
        (tmp_path / "new.toml").write_text(text, encoding="utf-8")
        admin(site, "retune", tmp_path / "new.toml")
        tickets = issue(site, "".join(f"{'🏠' * 196}{i:04},{group}\n" for i in range(MAX_ISSUE + 1)))
        assert len(set(tickets.values())) == MAX_ISSUE + 1
        assert site.client(ticket=tickets.popitem()[1]).group == group


def test_a_lost_answer_is_asked_for_again_or_else_owned_up_to(ticketed, monkeypatch, capsys):
    real, losses = Issuer.issue, ["a"]

    async def losing(self, request):
        answer = await real(self, request)
        if not request.check_only and request.tickets[0].label in losses:
            losses.remove(request.tickets[0].label)
            raise LogError("no answer")
        return answer

    monkeypatch.setattr(Issuer, "issue", losing)
    monkeypatch.setattr(issuing, "MAX_ISSUE", 1)
    monkeypatch.setattr(issuing, "ATTEMPTS", 2)
    ticketed.client(ticket=issue(ticketed, "a")["a"])
    losses += ["c", "c"]
    (row,) = rows_of(run_tickets(ticketed, "b\nc\nd\n", status=2))
    assert "From the label 'c' on" in capsys.readouterr().err
    for ticket in (row["ticket"], *issue(ticketed, "c\nd\n", "--reissue").values()):
        ticketed.client(ticket=ticket)
    assert listed(ticketed, "label", "state") == [(label, "enrolled") for label in "abcd"]


def test_two_processes_that_issue_one_label_at_once_give_it_one_ticket(tmp_path, log_url):
    async def race(folder):
        async with aclosing(await folder.open_log(log_url)) as log:
            both = [Registry(log, level(), tickets_only=True) for _ in range(2)]
            for each in both:
                await each.start()
            wanted = [
                [pb.NewTicket(label=label, digest=x * 64) for label, x in rows]
                for rows in (["a1", "b2"], ["a3", "c4"])
            ]
            calls = (
                Issuer(e, 99).issue(pb.IssueTicketsRequest(tickets=w))
                for e, w in zip(both, wanted, strict=True)
            )
            return [[each.valid for each in answer.tickets] for answer in await asyncio.gather(*calls)]

    assert sorted(asyncio.run(race(Site(tmp_path).folder))) == [[False, True], [True, True]]


def test_each_new_call_needs_the_operators_token(ticketed):
    for name in ("Suspend", "IssueTickets", "CancelTicket", "ReleaseTickets"):
        with refused("UNAUTHENTICATED"):
            method(ticketed.channel, f"Admin.{name}")(getattr(pb, f"{name}Request")(), 30, bearer("a guess"))


def test_the_list_says_when_each_was_last_heard_even_after_the_reports_expire(tmp_path, log_url):
    with Site(tmp_path, log=log_url, retention_days=1e-4) as site:
        quiet, late, never, behind, ahead = (site.client() for _ in range(5))
        quiet.send({START: 1.0})
        site.close(START + 1)
        late.send({START + 50: 1.0})
        late.send({START: 1.0})
        behind.send({START + 1: 1.0})
        ahead.send({START + 55: 1.0})
        site.close(START + 50)
        site.restart(late)  # it leaves a checkpoint
        eventually(lambda: str(quiet.id) not in [row["participant"] for row in site.export("--reports")])
        late.send({START + 51: 1.0})
    assert listed(site, "participant", "last_step", "last_heard") == [
        (str(quiet.id), "1000", "1970-01-01T00:16:40Z"),
        (str(late.id), "1051", "1970-01-01T00:17:31Z"),
        (str(never.id), "", ""),
        (str(behind.id), "1001", "1970-01-01T00:16:41Z"),
        (str(ahead.id), "1055", "1970-01-01T00:17:35Z"),
    ]


def test_suspension_lasts_until_resume_and_never_undoes_a_revocation(either_site, capsys):
    site = either_site
    one, other = site.client(), site.client()
    for client in (one, other):
        admin(site, "suspend", client.id)
    site.restart(one, other)
    with refused("PERMISSION_DENIED", "is suspended for now"):
        one.send({START: 1.0})
    other.call("Leave", aggregator_pb2.LeaveRequest())
    admin(site, "resume", one.id)
    assert one.send({START: 1.0}) == ["stored"]
    admin(site, "revoke", one.id)
    for who, why in [
        (one.id, "for good"),
        (other.id, "for good"),
        (5, "no participant 5"),
        ("x", "no ticket"),
    ]:
        admin(site, "resume", who, status=2)
        assert why in capsys.readouterr().err
    site.servers.call(
        site.daemon.registry.record(control.Resume(id=one.id))
    )  # from a process that was behind
    assert (listed(site, "state"), site.daemon.enrolment.active) == ([("revoked",), ("left",)], 0)
    assert [row["state"] for row in rows_of(admin(site, "list", "--state", "left"))] == ["left"]


def test_erasure_removes_a_label_from_the_disk_and_leaves_its_neighbours(tmp_path, log_url, request, caplog):
    caplog.set_level("INFO")
    with Site(tmp_path, log=log_url, tickets=True) as site:
        tickets = issue(site, "Ada Lovelace\nAlan Turing\nEmmy Noether\nKurt Goedel\n")
        (tmp_path / "labels.csv").unlink()
        stores = [*request.getfixturevalue("tmp_path_factory").getbasetemp().glob("nats*"), tmp_path]

        def on_disk(label):
            return any(files_with(store, label) for store in stores)

        old = site.client(ticket=tickets["Ada Lovelace"])
        new = site.client(ticket=rows_of(admin(site, "replace", "Ada Lovelace"))[0]["ticket"])
        new.send({START: 1.0})
        kurt = site.client(ticket=tickets["Kurt Goedel"])
        assert on_disk("Ada Lovelace")
        admin(site, "erase", "Ada Lovelace")
        admin(site, "erase", "Alan Turing")
        assert "revoked" in caplog.text and "Lovelace" not in repr([vars(line) for line in caplog.records])
        assert not (on_disk("Ada Lovelace") or on_disk("Alan Turing") or site.export("--reports"))

        site.restart()
        assert listed(site, "participant", "label", "state") == [
            (str(old.id), "", "erased"),
            (str(new.id), "", "erased"),
            (str(kurt.id), "Kurt Goedel", "enrolled"),
            ("", "Emmy Noether", "unused"),
        ]
        for label in ("Ada Lovelace", "Alan Turing"):
            with refused("PERMISSION_DENIED"):
                site.client(ticket=tickets[label])
        if not log_url:  # on NATS each erasure waits for seconds
            admin(site, "erase", kurt.id)
            assert not on_disk("Kurt Goedel")


def test_a_copy_made_while_labels_move_has_those_that_stay(tmp_path):
    async def work():
        source, target = (SqliteLog(Site(tmp_path / name).folder.log_file) for name in "ab")
        async with aclosing(source), aclosing(target):
            await (registry := Registry(source, level(), tickets_only=True)).start()
            wanted = [pb.NewTicket(label=label, digest=label * 64) for label in "ab"]
            await Issuer(registry, 99).issue(pb.IssueTicketsRequest(tickets=wanted))
            await registry.record(control.Forget(tickets=["a" * 64]))
            read = source.read

            async def erasing_first(kind, *args):
                if kind is None:
                    source.read = read
                    await erase_labels(source, registry)
                return await read(kind, *args)

            source.read = erasing_first
            await copy_log(source, target)
            assert b"forgotten" in (await source.last(Kind.CONTROL)).data
            await (copy := Registry(target, level())).sync()
            return list(copy.enrolment.tickets.by_label)

    assert asyncio.run(work()) == ["b"]


def test_a_restored_copy_holds_tickets_back_until_the_operator_has_caught_up(tmp_path, log_url):
    with Site(tmp_path, log=log_url, tickets=True) as site:
        tickets = issue(site, "before\nafter\ncancelled\n")
        before = site.client(ticket=tickets["before"])
        admin(site, "backup", tmp_path / "copy")
        after = site.client(ticket=tickets["after"])
        admin(site, "cancel", "cancelled")
        later = run_tickets(site, "later\n")
    site.folder, site.log = Folder(tmp_path / "copy"), None
    with site:
        assert site.client(credential=before.credential).id == before.id
        for label in ("after", "cancelled"):
            with refused("PERMISSION_DENIED", "restored from a backup"):
                site.client(ticket=tickets[label])
        assert listed(site, "state") == [("enrolled",), ("held",), ("held",)]
        admin(site, "cancel", "cancelled")
        admin(site, "suspend", after.id)
        run_tickets(site, later)
        admin(site, "release-tickets")
        assert site.client(credential=after.credential, ticket=tickets["after"]).id == after.id
        site.client(ticket=rows_of(later)[0]["ticket"])
        assert listed(site, "state") == [("enrolled",), ("suspended",), ("enrolled",), ("cancelled",)]


def test_tickets_move_to_nats_with_the_log(tmp_path, nats_url):
    with Site(tmp_path, tickets=True) as site:
        tickets = issue(site, "used\ncancelled\nerased\nunused\n")
        site.client(ticket=tickets["used"]).send({START: 1.0})
        admin(site, "cancel", "cancelled")
        admin(site, "erase", "erased")
        before = admin(site, "list")
    admin(site, "migrate", nats_url)
    with site:
        assert admin(site, "list") == before
        site.client(ticket=tickets.pop("unused"))
        for ticket in tickets.values():
            with refused("PERMISSION_DENIED"):
                site.client(ticket=ticket)
