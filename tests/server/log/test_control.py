"""Control records keep the bytes that releases 1 and 2 wrote."""

import dataclasses

import pytest

from dpfilter.server.log import Entry, Kind, control
from dpfilter.server.log.base import Damaged

STORED = [
    (control.StudyText("é\n"), r'{"type":"study","text":"é\n"}'),
    (
        control.CalendarUsed("d", [9], [0, 3600], [4]),
        '{"type":"calendar","source":"d","changes":[9],"offsets":[0,3600],"holidays":[4]}',
    ),
    (control.InviteToken("d"), '{"type":"invite","digest":"d"}'),
    (control.OperatorToken("d"), '{"type":"operator","digest":"d"}'),
    (control.ReaderToken("d"), '{"type":"reader","digest":"d"}'),
    (control.GatewayToken("d"), '{"type":"gateway","digest":"d"}'),
    (control.NoiseSecret("s"), '{"type":"noise","secret":"s"}'),
    (control.PseudonymSecret("s"), '{"type":"pseudonyms","secret":"s"}'),
    (control.Enrol("d", "m", ""), '{"type":"enrol","digest":"d","model":"m","sealed":""}'),
    (
        control.Enrol("d", "m", "0f", "g"),
        '{"type":"enrol","digest":"d","model":"m","sealed":"0f","group":"g"}',
    ),
    (
        control.EnrolDevices("m", [""], "i", "p", ""),
        '{"type":"devices","model":"m","groups":[""],"ids":"i","places":"p","sealed":""}',
    ),
    (control.Leave(7), '{"type":"leave","id":7}'),
    (control.Leave(7, 0), '{"type":"leave","id":7,"last":0}'),
    (control.Suspend(7), '{"type":"suspend","id":7}'),
    (control.Resume(7), '{"type":"resume","id":7}'),
    (control.Revoke(7), '{"type":"revoke","id":7}'),
    (control.Erase(7), '{"type":"erase","id":7}'),
    (control.Erased([7]), '{"type":"erased","ids":[7]}'),
    (control.Erased([7], []), '{"type":"erased","ids":[7],"remains":[]}'),
    (control.Restored(1, 2), '{"type":"restored","first":1,"last":2}'),
    (control.Upgraded(2), '{"type":"upgraded","last":2}'),
    (control.Probe(), '{"type":"probe"}'),
    (control.RequireTickets(), '{"type":"tickets_only"}'),
    (control.Labels(0, {"d": "a"}), '{"type":"labels","serial":0,"labels":{"d":"a"}}'),
    (control.IssueTickets(0, [["d", "", None]]), '{"type":"tickets","serial":0,"tickets":[["d","",null]]}'),
    (control.Claim("d", 7), '{"type":"claim","ticket":"d","id":7}'),
    (control.Claims([[7, "d"]]), '{"type":"claims","claims":[[7,"d"]]}'),
    (control.Cancel("d"), '{"type":"cancel","ticket":"d"}'),
    (control.Forget(["d"]), '{"type":"forget","tickets":["d"]}'),
    (control.Forgotten(1, []), '{"type":"forgotten","serial":1,"remains":[]}'),
    (control.ReleaseTickets(), '{"type":"release"}'),
]


def entry(text):
    return Entry(1, Kind.CONTROL, text.encode())


@pytest.mark.parametrize(("record", "text"), STORED)
def test_a_record_keeps_its_bytes(record, text):
    assert control.encode(record) == text.encode()
    assert control.decode(entry(text)) == record == control.select(type(record), entry(text))
    with pytest.raises(dataclasses.FrozenInstanceError):
        record.id = 8


def test_what_a_later_release_adds_is_skipped():
    assert control.decode(entry('{"type":"later","id":7}')) is None
    assert control.decode(entry('{"type":"revoke","id":7,"why":"later"}')) == control.Revoke(7)


def test_a_type_is_not_selected_by_the_start_of_its_name():
    assert control.select(control.Erase, entry('{"type":"erased"}')) is None


@pytest.mark.parametrize("text", ['{"type":"revoke"}', '{"id":7}', "[]", '{"type":"rev'])
def test_a_record_that_cannot_be_read_is_damage(text):
    with pytest.raises(Damaged):
        control.decode(entry(text))
