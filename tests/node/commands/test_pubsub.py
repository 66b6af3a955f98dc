from tests.support.resp import Tagged
from tests.support.waiting import wait_for


def test_shard_subscriptions_are_counted_apart(both):
    for command in ["SUBSCRIBE a", "SSUBSCRIBE s", "PSUBSCRIBE a*", "SUNSUBSCRIBE", "UNSUBSCRIBE"]:
        both(command)


def test_a_message_reaches_channels_and_patterns_but_not_shards(node):
    plain, patterned, sharded = node.connect(), node.connect(3), node.connect()
    plain("SUBSCRIBE news")
    patterned("PSUBSCRIBE n*")
    sharded("SSUBSCRIBE news")
    assert node.call("PUBLISH news one") == 2
    assert node.call("SPUBLISH news two") == 1
    assert plain.read() == [b"message", b"news", b"one"]
    assert patterned.read() == Tagged(">", [b"pmessage", b"n*", b"news", b"one"])
    assert sharded.read() == [b"smessage", b"news", b"two"]
    assert node.call("PUBSUB NUMSUB news other") == [b"news", 1, b"other", 0]
    plain.close()
    wait_for(lambda: node.call("PUBSUB CHANNELS") == [])


def test_a_message_to_oneself_follows_the_reply(node):
    client = node.connect(3)
    client("SUBSCRIBE own")
    assert [client("MULTI"), client("PUBLISH own hello"), client("PING")] == ["OK", "QUEUED", "QUEUED"]
    assert client("EXEC") == [1, "PONG"]
    assert client.read() == Tagged(">", [b"message", b"own", b"hello"])


def test_a_subscriber_that_never_reads_is_closed_at_its_limit(servers):
    server = servers.start("--client-output-buffer-limit", "pubsub 1mb 0 0")
    server.connect()("SUBSCRIBE news")
    publisher = server.connect()
    assert 0 in (publisher("PUBLISH", "news", b"x" * 500_000) for _ in range(200))
    assert "overcoming of output buffer limits" in server.log()


def test_a_resp3_subscriber_may_run_any_command(node):
    client = node.connect(3)
    assert client("SUBSCRIBE news") == Tagged(">", [b"subscribe", b"news", 1])
    assert [client("SET k v"), client("GET k")] == ["OK", b"v"]


def test_a_resp2_subscriber_gets_an_error_and_keeps_its_connection(node):
    client = node.connect()
    client("SUBSCRIBE news")
    assert client("GET k").message.startswith("ERR Can't execute 'get': only (P|S)SUBSCRIBE")
    node.call("PUBLISH news hello")
    assert client.read() == [b"message", b"news", b"hello"]
