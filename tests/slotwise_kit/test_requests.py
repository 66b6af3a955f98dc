import pytest

from slotwise_kit.resp.requests import ProtocolError, RequestParser, pack_command

STREAM = (
    pack_command([b"SET", b"a\r\nb", b"x" * 1500])
    + b"*0\r\n*-1\r\n\r\n"
    + b"ECHO \"two words\\x21\" 'it\\'s'\n"
    + pack_command([b""] * 12)
)
REQUESTS = [[b"SET", b"a\r\nb", b"x" * 1500], [b"ECHO", b"two words!", b"it's"], [b""] * 12]


def parse(data, step):
    parser = RequestParser()
    requests = []
    for start in range(0, len(data), step):
        parser.feed(data[start : start + step])
        requests += iter(parser.next, None)
    return parser, requests


@pytest.mark.parametrize("step", [1, 2, 7, 100_000])
def test_requests_do_not_depend_on_how_the_bytes_arrive(step):
    parser, requests = parse(STREAM, step)
    assert requests == REQUESTS
    assert parser.buffered_bytes() == 0


def test_the_position_of_a_request_leaves_out_what_follows_it():
    parser = RequestParser()
    parser.feed(b"PING\r\n*2\r\n$4\r\nEC")
    assert parser.next() == [b"PING"]
    assert parser.consumed_bytes() == 6
    assert parser.next() is None
    parser.feed(b"HO\r\n$1\r\na\r\n*1")
    assert parser.next() == [b"ECHO", b"a"]
    assert parser.consumed_bytes() == 27


def test_a_declared_length_takes_no_memory():
    parser, requests = parse(b"*2000000000\r\n$500000000\r\nabc", 100)
    assert requests == []
    assert parser.buffered_bytes() < 100


@pytest.mark.parametrize("step", [1, 100])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"*x\r\n", "invalid multibulk length"),
        (b"*3000000000\r\n", "invalid multibulk length"),
        (b"*1\r\n:1\r\n", "expected '\\$', got ':'"),
        (b"*1\r\n$-1\r\n", "invalid bulk length"),
        (b"*1\r\n$01\r\na\r\n", "invalid bulk length"),
        (b"*1\r\n$600000000\r\n", "invalid bulk length"),
        (b"*1\r\n$1\r\nabc", "invalid CRLF in request"),
        (b'GET "a\r\n', "unbalanced quotes in request"),
    ],
)
def test_malformed_requests_are_named(data, message, step):
    with pytest.raises(ProtocolError, match=message):
        parse(data, step)
