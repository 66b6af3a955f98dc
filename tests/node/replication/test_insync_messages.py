import pytest

from slotwise_kit.failover.insync import (
    BadMessageError,
    InSyncSet,
    Proposal,
    Register,
    Report,
    decode_proposal,
    decode_register,
    decode_report,
    encode,
)

IN_SYNC = InSyncSet("aa", 3, 9, "c1", {"c1": "10.0.0.1:6379", "c2": "db-2:6379"}, ("v1", "v2", "v3"), 1)
REGISTER = Register("v1", 3, "p1", IN_SYNC)
SAVED_BY_THE_FIRST_RELEASE = (
    b'{"promised_epoch":3,"promised_to":"p1","stored":{"accepted_losses":1,"epoch":3,"lineage":"aa",'
    b'"members":{"c1":"10.0.0.1:6379","c2":"db-2:6379"},"primary":"c1","version":9,'
    b'"voters":["v1","v2","v3"]},"voter":"v1"}'
)


def test_messages_survive_the_wire():
    report, proposal = Report(REGISTER, 3, 2, 3000), Proposal(3, "p1", "c1", None)
    assert decode_report(encode(report)) == report
    assert decode_proposal(encode(proposal)) == proposal


def test_a_saved_register_still_opens():
    assert decode_register(SAVED_BY_THE_FIRST_RELEASE) == REGISTER
    assert encode(REGISTER) == SAVED_BY_THE_FIRST_RELEASE


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        (b'"epoch":3', b'"epoch":-1'),
        (b'"epoch":3', b'"epoch":true'),
        (b'"epoch":3,', b""),
        (b'"db-2:6379"', b'"db\\r\\nrole:master"'),
        (b'"v2"', b"[]"),
        (b'{"promised_epoch"', b"[" * 5000),
        (b'"aa"', b'"\xff"'),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_damaged_message_is_refused(good, bad):
    with pytest.raises(BadMessageError):
        decode_register(SAVED_BY_THE_FIRST_RELEASE.replace(good, bad))
