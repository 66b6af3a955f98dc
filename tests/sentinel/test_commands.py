"""A sentinel's commands, compared with Redis's sentinel where both have them."""

from http.client import HTTPConnection

import pytest

from tests.support.ports import reserve_ports
from tests.support.resp import Error, Tagged
from tests.support.sentinels import (
    NAME,
    as_dict,
    prepare_sentinel,
    start_replicated,
    start_sentinels,
    view_of,
    watch,
)
from tests.support.waiting import DEADLINE_S, wait_for


@pytest.fixture(scope="module")
def pair(module_servers):
    """Our sentinel and Redis's, watching the same group."""
    sentinels = start_sentinels(module_servers, ["slotwise", "redis"])
    primary, _ = start_replicated(module_servers, "redis")
    watch(sentinels, primary, 1, settings=("down-after-milliseconds", 60_000))

    def has_reached_the_other(sentinel):
        return as_dict(sentinel.call("SENTINEL", "SENTINELS", NAME)[0])["flags"] == "sentinel"

    wait_for(lambda: all(map(has_reached_the_other, sentinels)))
    return sentinels


@pytest.fixture
def ours(servers):
    return prepare_sentinel(servers).start()


@pytest.mark.parametrize(
    "command",
    [
        "ROLE",
        "GET a",
        "PUBLISH news hello",
        "PUBLISH __sentinel__:hello not,a,hello",
        "SENTINEL",
        "SENTINEL NONSENSE",
        "SENTINEL MASTER",
        "SENTINEL MASTER other",
        "SENTINEL GET-MASTER-ADDR-BY-NAME main",
        "SENTINEL GET-MASTER-ADDR-BY-NAME other",
        "SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 1 0 *",
        "SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 x 0 *",
        "SENTINEL CKQUORUM main",
        "SENTINEL MONITOR main 127.0.0.1 1 2",
        "SENTINEL MONITOR new 127.0.0.1 1 0",
        "SENTINEL MONITOR new 127.0.0.1 x 1",
        "SENTINEL MONITOR new 127.0.0.1 70000 1",
        "SENTINEL MONITOR new localhost 1 1",
        "SENTINEL REMOVE other",
        "SENTINEL RESET other*",
        "SENTINEL FAILOVER other",
        "SENTINEL SET main quorum 0",
        "SENTINEL SET main nonsense 1",
        "SENTINEL SET main rename-command a",
        "SENTINEL SET main notification-script /bin/true",
        "SENTINEL CONFIG GET resolve*",
        "SENTINEL CONFIG SET announce-port -1",
        "SENTINEL DEBUG nonsense 1",
        "SENTINEL DEBUG info-period 0",
        "SENTINEL PENDING-SCRIPTS",
        "SENTINEL SIMULATE-FAILURE help",
        "SENTINEL SIMULATE-FAILURE nonsense",
    ],
)
def test_replies_are_redis_s(pair, protocol, command):
    our_reply, their_reply = (sentinel.connect(protocol)(command) for sentinel in pair)
    assert our_reply == their_reply


@pytest.mark.parametrize("question", ["MASTERS", f"REPLICAS {NAME}", f"SENTINELS {NAME}"])
def test_members_are_described_with_redis_s_fields_in_redis_s_order(pair, question):
    our_facts, their_facts = (as_dict(sentinel.call(f"SENTINEL {question}")[0]) for sentinel in pair)
    assert list(our_facts) == list(their_facts)
    steady = [
        "flags",
        "quorum",
        "num-slaves",
        "role-reported",
        "master-port",
        "slave-priority",
        "voted-leader",
    ]
    assert [our_facts.get(name) for name in steady] == [their_facts.get(name) for name in steady]


def test_it_offers_redis_s_commands_but_those_for_data_clients(pair):
    ours, theirs = ({name.decode() for name in each.call("COMMAND LIST")} for each in pair)
    assert {name for name in ours - theirs if not name.startswith("sentinel|")} == {"quit", "client|setinfo"}
    assert {name for name in theirs - ours if not name.startswith(("client|", "command|getkeys"))} == set()
    assert {name.removeprefix("client|") for name in ours if name.startswith("client|")} == {
        *("id", "getname", "setname", "setinfo", "info", "list", "kill", "help")
    }


def test_hello_names_the_mode_and_no_role(pair):
    ours, theirs = (each.connect()("HELLO 3") for each in pair)
    assert (list(ours), ours[b"mode"]) == (list(theirs), b"sentinel")


def test_a_set_with_one_bad_option_changes_nothing(pair):
    assert isinstance(pair[0].call("SENTINEL", "SET", NAME, "parallel-syncs", 9, "quorum", "x"), Error)
    assert view_of(pair[0])["parallel-syncs"] == "1"


def test_a_sentinel_that_returns_with_a_new_id_is_not_counted_twice(ours):
    ours.call("SENTINEL", "MONITOR", NAME, "127.0.0.1", ours.port, 2)
    other_port = reserve_ports()
    for run_id in ("a" * 40, "b" * 40):
        hello = f"127.0.0.1,{other_port},{run_id},0,{NAME},127.0.0.1,{ours.port},0"
        assert ours.call("PUBLISH", "__sentinel__:hello", hello) == 1
    assert [as_dict(peer)["runid"] for peer in ours.call("SENTINEL", "SENTINELS", NAME)] == ["b" * 40]


def test_a_late_hello_of_its_former_self_does_not_make_a_sentinel_its_own_peer(ours):
    ours.call("SENTINEL", "MONITOR", NAME, "127.0.0.1", ours.port, 2)
    wait_for(lambda: as_dict(ours.call("SENTINEL", "MASTER", NAME))["runid"])
    hello = f"127.0.0.1,{ours.port},{'a' * 40},0,{NAME},127.0.0.1,{ours.port},0"
    assert ours.call("PUBLISH", "__sentinel__:hello", hello) == 1
    assert ours.call("SENTINEL", "SENTINELS", NAME) == []


def test_a_name_that_would_break_a_hello_message_is_refused(ours):
    for name in ("a,b", "a b", "a\nb", ""):
        assert (
            "no spaces, commas" in ours.call("SENTINEL", "MONITOR", name, "127.0.0.1", ours.port, 1).message
        )


def test_events_reach_pattern_subscribers_as_pushes(ours):
    subscriber = ours.connect(3)
    subscriber("PSUBSCRIBE +mon*")
    ours.call("SENTINEL", "MONITOR", NAME, "127.0.0.1", ours.port, 2)
    text = f"master {NAME} 127.0.0.1 {ours.port} quorum 2".encode()
    assert subscriber.read() == Tagged(">", [b"pmessage", b"+mon*", b"+monitor", text])


def test_a_password_and_rules_guard_commands_and_last_over_a_restart(servers):
    sentinel = prepare_sentinel(servers, "requirepass secret").start()
    admin = sentinel.connect()
    assert admin("SENTINEL MASTERS") == Error("NOAUTH Authentication required.")
    assert admin("AUTH secret") == "OK"
    assert admin("ACL SETUSER reader on >pw +sentinel|masters") == admin("SENTINEL FLUSHCONFIG") == "OK"
    sentinel.kill()
    reader = sentinel.start().connect()
    assert reader("HELLO 3 AUTH reader pw")[b"mode"] == b"sentinel"
    assert reader("SENTINEL MASTERS") == []
    assert reader("SENTINEL RESET *").message.startswith("NOPERM")


def test_prometheus_is_told_what_is_watched(servers):
    sentinel = prepare_sentinel(servers, f"metrics-port {(port := reserve_ports())}").start()
    sentinel.call("SENTINEL", "MONITOR", NAME, "127.0.0.1", sentinel.port, 2)
    scraper = HTTPConnection("127.0.0.1", port, timeout=DEADLINE_S)
    scraper.request("GET", "/metrics")
    assert b"\nredis_sentinel_masters 1.0\n" in scraper.getresponse().read()


def test_shutdown_ends_the_process_and_removes_its_pid_file(servers):
    sentinel = prepare_sentinel(servers, "pidfile sentinel.pid").start()
    assert int((sentinel.folder / "sentinel.pid").read_text()) == sentinel.process.pid
    sentinel.connect().send("SHUTDOWN")
    wait_for(lambda: sentinel.process.poll() == 0)
    assert not (sentinel.folder / "sentinel.pid").exists()
