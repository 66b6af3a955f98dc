import pytest

from tests.support.clusters import node_id
from tests.support.rig import Rig, at

FAR_OFF_MS = 4_102_444_800_123
LIBRARY = "#!lua name=greetings\nredis.register_function('hello', function() return 'hi' end)"


@pytest.fixture(scope="module")
def clusters(module_servers):
    return Rig(module_servers).form(3), Rig(module_servers).form(2)


@pytest.fixture
def three(clusters):
    for cluster in clusters:
        cluster("call", "FLUSHALL")
        cluster("call", "FUNCTION", "FLUSH")
    return clusters[0]


@pytest.fixture
def two(clusters, three):
    return clusters[1]


def write_every_type(client):
    client.set(b"bin\xff\r\n", b"\x00" * 100_000, pxat=FAR_OFF_MS)
    client.rpush("list", *range(1000))
    client.hset("hash", mapping={"a": 1, "b": 2})
    client.sadd("set", "x", "y")
    client.zadd("zset", {"m": 1.5})
    client.xadd("stream", {"f": "v"}, id="1-1")
    client.function_load(LIBRARY)


def assert_has_every_type(cluster):
    with cluster.client() as client:
        assert (client.get(b"bin\xff\r\n"), client.pexpiretime(b"bin\xff\r\n")) == (
            b"\x00" * 100_000,
            FAR_OFF_MS,
        )
        assert (client.llen("list"), client.ttl("list")) == (1000, -1)
        assert client.hgetall("hash") == {b"a": b"1", b"b": b"2"}
        assert (client.scard("set"), client.zscore("zset", "m"), client.xlen("stream")) == (2, 1.5, 1)
    assert {node.call("FCALL hello 0") for node in cluster.nodes} == {b"hi"}


def test_a_backup_of_three_shards_is_restored_into_two(three, two, tmp_path):
    expected = three.fill(1000)
    with three.client() as client:
        write_every_type(client)
    assert len(three("backup", tmp_path / "b", "--json")["files"]) == 3
    assert "already holds a backup" in three("backup", tmp_path / "b", status=1)
    assert {path.stat().st_mode & 0o777 for path in (tmp_path / "b").iterdir()} == {0o600}

    result = two("restore", tmp_path / "b", "--json")
    assert (result["copied"], result["kept"], result["libraries"]) == (1006, 0, 1)
    two.assert_holds(expected)
    assert_has_every_type(two)


def test_a_damaged_or_unfinished_backup_is_refused_before_any_key_is_written(three, two, tmp_path):
    three.fill(100)
    three("backup", tmp_path)
    last = tmp_path / "shard-3.rdb"
    last.write_bytes(last.read_bytes()[:-1])
    assert "shard-3.rdb is damaged" in two("restore", tmp_path, status=1)
    (tmp_path / "manifest.json").unlink()
    assert "not a finished backup" in two("restore", tmp_path, status=1)
    assert [node.call("DBSIZE") for node in two.nodes] == [0, 0]


def test_a_cluster_is_not_copied_while_a_slot_is_open(three, two, tmp_path):
    three.nodes[1].call("CLUSTER", "SETSLOT", 0, "IMPORTING", node_id(three.nodes[0]))
    try:
        assert "still importing slot 0" in three("backup", tmp_path / "b", status=1)
        assert "still importing slot 0" in two("import", at(three.nodes[0]), status=1)
    finally:
        three.nodes[1].call("CLUSTER SETSLOT 0 STABLE")


@pytest.mark.parametrize("kind", ["redis", "valkey"])
def test_import_copies_a_running_server_and_keeps_what_the_cluster_has(two, servers, kind):
    source = servers.start(kind=kind)
    write_every_type(source.client())
    source.call("SET mine theirs")
    source.call("CONFIG SET requirepass secret")
    login = [at(source), "--source-password", "secret", "--json"]
    with two.client() as client:
        client.set("mine", "ours")
        assert (two("import", *login, "--dry-run")["found"], client.exists("list")) == (7, 0)
        result = two("import", *login)
        assert (result["copied"], result["kept"], client.get("mine")) == (6, 1, b"ours")
        assert (two("import", *login, "--replace")["copied"], client.get("mine")) == (7, b"theirs")
    assert_has_every_type(two)


def test_import_reads_every_shard_of_a_cluster(three, two):
    expected = three.fill(1000)
    two("import", at(three.nodes[1]))
    two.assert_holds(expected)


def test_import_of_a_file_with_two_databases_asks_which(two, servers):
    source = servers.start(kind="valkey")
    source.call("SET left out")
    write_every_type(source.client(db=15))
    source.call("SAVE")
    file = source.folder / "dump.rdb"
    before = file.read_bytes()
    assert "databases 0, 15" in two("import", file, status=1)
    assert two("import", file, "--db", 15, "--json")["copied"] == 6
    assert_has_every_type(two)
    assert file.read_bytes() == before


def test_import_says_why_a_source_cannot_be_read(two, tmp_path):
    (tmp_path / "notes.rdb").write_text("these are not the keys")
    assert "cannot load" in two("import", tmp_path / "notes.rdb", status=1)
    assert "neither a file nor HOST:PORT" in two("import", tmp_path / "missing.rdb", status=2)


@pytest.mark.parametrize("may_list", [True, False])
def test_a_new_shard_gets_the_functions_with_its_first_slot(rig, may_list):
    (old,) = rig.form(1).nodes
    (new,) = rig.start_nodes(1)
    rig("add-node", at(new))
    assert old.call("FUNCTION", "LOAD", LIBRARY) == b"greetings"
    if not may_list:
        assert old.call("ACL SETUSER default -function") == "OK"
    output = rig("reshard", "--to", at(new), "--slots", 0, "--key-by-key")
    assert (new.call("FCALL hello 0") == b"hi") == may_list
    assert ("load them on it yourself" in output) != may_list
