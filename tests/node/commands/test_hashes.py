def test_a_small_hash_keeps_the_order_of_insertion(both):
    for line in ["HSET h c 1 a 2 c 3", "HSET h b 4 a 5", "HDEL h c", "HSETNX h c 6", "HSETNX h c 7"]:
        both(line)
        both("HKEYS h")
        both("HVALS h")
        both("HSCAN h 0")


def test_a_long_value_or_many_fields_end_the_packed_form(both):
    both("HSET", "long", "f", "v" * 65)
    both("HSET", "full", *range(1024))
    both("HSET", "many", *range(1026))
    assert [both("OBJECT", "ENCODING", key) for key in ("long", "full", "many")] == [
        b"hashtable",
        b"listpack",
        b"hashtable",
    ]


def test_the_packing_limit_follows_its_directive(servers):
    client = servers.start("--hash-max-ziplist-entries", 1).connect()
    client("HSET before a 1 b 2")
    client("CONFIG SET hash-max-listpack-entries 2")
    client("HSET after a 1 b 2")
    assert [client("OBJECT", "ENCODING", key) for key in ("before", "after")] == [b"hashtable", b"listpack"]


def test_counters_in_fields(both):
    both("HSET h text abc big 9223372036854775807")
    both("HINCRBY h n -5")
    both("HINCRBYFLOAT h n 0.1")
    for line in ["HINCRBY h text 1", "HINCRBY h big 1", "HINCRBYFLOAT h text 1", "HINCRBYFLOAT new f inf"]:
        both.fails(line)
    assert both("EXISTS new") == 0


def test_random_fields_come_with_their_own_values(node):
    client = node.connect(3)
    client("HSET", "h", *(word for number in range(600) for word in (number, f"v{number}")))
    for count in (5, 500, -5, -900):
        pairs = client("HRANDFIELD", "h", count, "WITHVALUES")
        assert len(pairs) == abs(count)
        assert all(value == b"v" + field for field, value in pairs)
