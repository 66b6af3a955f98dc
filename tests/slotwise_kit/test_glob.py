from hypothesis import given, settings
from hypothesis import strategies as st

from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.resp.glob import Glob
from tests.support.resp import RespClient

KEYS = [b"a", b"b", b"ab", b"ba", b"abc", b"aab", b"-", b"]", b"[", b"^", b"\\", b"*", b"a-b", b"a\nb", b"a]"]


def test_patterns_match_what_they_match_in_valkey(valkey):
    client = valkey.connect()
    for key in KEYS:
        client("SET", key, 1)

    @settings(max_examples=1500)
    @given(st.text("ab*?[]^-\\", max_size=7).map(str.encode))
    def check(pattern):
        assert sorted(filter(Glob(pattern).matches, KEYS)) == sorted(client("KEYS", pattern))

    check()


def test_many_stars_do_not_backtrack():
    assert not Glob(b"a*" * 200 + b"b").matches(b"a" * 6000)


def test_slots_are_those_of_valkey(servers):
    with RespClient(servers.start("--cluster-enabled", "yes", kind="valkey").port) as client:
        for key in [b"", b"foo", b"{a}b", b"x{a}", b"{}a", b"{}{a}", b"{{a}}", b"a}{b", b"{a", b"\xff{\0}"]:
            assert key_slot(key) == client("CLUSTER", "KEYSLOT", key)
