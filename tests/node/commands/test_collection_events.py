SCRIPT = """
    RPUSH l 3 1 2 2; LPUSHX l 4; LSET l 0 5; LINSERT l AFTER 5 6; LREM l 0 2; LREM l 0 none; SORT l STORE m
    LMOVE l m LEFT RIGHT; LTRIM m 0 1; BRPOP m 0; LMPOP 1 m LEFT; RPOP l 9
    HSET h a 1; HSETNX h a 2; HINCRBY h a 1; HINCRBYFLOAT h a 1; HDEL h a
    SADD s a b; SADD s a; SMOVE s t a; SUNIONSTORE u s t; SDIFFSTORE u u s; SINTERSTORE u s t
    SPOP s; SPOP t 5
    ZADD z 1 a 2 b 3 c 4 d 5 e 6 f; ZADD z 1 a; ZINCRBY z 1 a; ZUNIONSTORE y 1 z; ZINTERSTORE y 1 z
    ZDIFFSTORE y 1 z; ZRANGESTORE y z 0 0; ZREMRANGEBYLEX y - +; ZREM z a; ZPOPMIN z; BZPOPMAX z 0
    ZREMRANGEBYSCORE z 3 3; ZREMRANGEBYRANK z 0 -1
    GEOADD g 1 1 a; GEORADIUS g 1 1 1 km STORE y; GEOSEARCHSTORE y g FROMMEMBER a BYRADIUS 1 m; LLEN missing
"""


def events_from(server):
    listener, client = server.connect(), server.connect()
    listener("PSUBSCRIBE *")
    for line in SCRIPT.strip().replace("\n", ";").split(";"):
        client(line)
    client("PUBLISH end end")
    return list(iter(lambda: listener.read()[2:], [b"end", b"end"]))


def test_every_command_sends_the_same_events_in_the_same_order(servers):
    ours, theirs = (
        events_from(servers.start("--notify-keyspace-events", "EAnm", kind=kind))
        for kind in ("slotwise", "valkey")
    )
    assert len(theirs) > 50
    assert ours == theirs
