import pytest

from tests.support.resp import Tagged


@pytest.fixture(params=["node", "valkey"])
def server(request):
    """Each scenario runs on the reference too, which shows that it expects the right thing."""
    return request.getfixturevalue(request.param)


def tracker(server, options=""):
    client = server.connect(3)
    assert client(f"CLIENT TRACKING ON {options}") == "OK"
    return client


def invalidated(client):
    """The lists of keys that have been pushed so far."""
    client.send("PING")
    messages = list(iter(client.read, "PONG"))
    assert all(isinstance(each, Tagged) and each.value[0] == b"invalidate" for each in messages)
    return [each.value[1] and sorted(each.value[1]) for each in messages]


def test_a_key_that_was_read_is_invalidated_once(server):
    client = tracker(server)
    client("MGET a b")
    for request in ("SET a 1", "SET a 2", "SET unread 1"):
        server.call(request)
    assert invalidated(client) == [[b"a"]]


def test_a_clients_own_change_comes_after_its_reply_unless_it_asks_for_noloop(server):
    for options, expected in (("", [[b"a"]]), ("NOLOOP", [])):
        client = tracker(server, options)
        client("GET a")
        assert client("SET a 1") == "OK"
        assert invalidated(client) == expected


def test_expiry_reaches_a_noloop_client(server):
    client = tracker(server, "BCAST NOLOOP")
    for request in ("MULTI", "SET a 1 PX 1", "EXEC"):
        client(request)
    assert client.read() == Tagged(">", [b"invalidate", [b"a"]])


def test_optin_tracks_only_the_next_command(server):
    client = tracker(server, "OPTIN")
    for request in ("GET a", "CLIENT CACHING YES", "GET b", "GET c"):
        client(request)
    server.call("MSET a 1 b 1 c 1")
    assert invalidated(client) == [[b"b"]]


def test_a_script_tracks_what_it_reads_for_its_caller(server):
    client = tracker(server)
    client("EVAL_RO", "return redis.call('get', 'b')", 2, "a", "b")
    server.call("MSET a 1 b 1")
    assert invalidated(client) == [[b"b"]]


def test_broadcast_goes_by_prefix_and_a_flush_invalidates_everything(server):
    client = tracker(server, "BCAST PREFIX user:")
    server.call("MSET user:1 a user:2 b other c")
    assert client.read().value[0] == b"invalidate"
    server.call("FLUSHALL")
    assert invalidated(client) == [None]


def test_resp2_hears_through_a_subscribed_connection(server):
    listener, client = server.connect(), server.connect()
    client(f"CLIENT TRACKING ON REDIRECT {listener('CLIENT ID')}")
    listener("SUBSCRIBE __redis__:invalidate")
    client("GET a")
    server.call("SET a 1")
    assert listener.read() == [b"message", b"__redis__:invalidate", [b"a"]]


def test_swapping_databases_invalidates_everything(node):
    client = tracker(node)
    client("GET a")
    node.call("SWAPDB 0 1")
    assert invalidated(client) == [None]


def test_keys_beyond_the_tables_limit_are_invalidated(servers):
    server = servers.start("--tracking-table-max-keys", 2)
    client = tracker(server)
    client("MGET a b c d e")
    assert len(invalidated(client)) == 3
    client("CLIENT TRACKING OFF")
    assert server.info("memory")["mem_tracking_table"] == "0"
