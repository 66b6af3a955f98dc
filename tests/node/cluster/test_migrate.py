"""MIGRATE between plain servers, with Valkey as the target."""

import socket

import pytest

from tests.support.ports import reserve_ports
from tests.support.resp import Error
from tests.support.waiting import wait_for


def migrate(node, port, key, *options, database=0, timeout_ms=30_000):
    return node.call("MIGRATE", "127.0.0.1", port, key, database, timeout_ms, *options)


def test_a_key_moves_with_its_deadline_into_the_named_database(node, valkey):
    node.call("SET k v EX 500")
    assert migrate(node, valkey.port, "k", database=3) == "OK"
    target = valkey.connect()
    assert [target("SELECT 3"), target("GET k"), node.call("EXISTS k")] == ["OK", b"v", 0]
    assert 400 < target("TTL k") <= 500


def test_missing_keys_are_passed_over(node, valkey):
    assert migrate(node, valkey.port, "k") == "NOKEY"
    node.call("SET k v")
    assert migrate(node, valkey.port, "", "COPY", "KEYS", "absent", "k", "k") == "OK"
    assert node.call("GET k") == valkey.call("GET k") == b"v"


def test_only_the_keys_that_the_target_took_are_removed(node, valkey):
    node.call("MSET a new b new c new")
    valkey.call("SET b old")
    assert "BUSYKEY" in migrate(node, valkey.port, "", "KEYS", "a", "b", "c").message
    assert node.call("MGET a b c") == [None, b"new", None]
    assert migrate(node, valkey.port, "b", "REPLACE") == "OK"
    assert valkey.call("MGET a b c") == [b"new"] * 3


def test_nothing_is_sent_to_a_database_that_the_target_lacks(node, valkey):
    node.call("SET k v")
    assert "DB index is out of range" in migrate(node, valkey.port, "k", database=99).message
    assert (node.call("DBSIZE"), valkey.call("DBSIZE")) == (1, 0)


def test_each_call_must_bring_the_password(node, servers):
    target = servers.start("--requirepass", "secret", kind="valkey")
    node.call("MSET a 1 b 2")
    assert migrate(node, target.port, "a", "AUTH", "secret") == "OK"
    assert "NOAUTH" in migrate(node, target.port, "b").message
    assert "WRONGPASS" in migrate(node, target.port, "b", "AUTH2", "default", "guess").message
    assert migrate(node, target.port, "b", "AUTH2", "default", "secret") == "OK"
    target.client(password="secret").config_set("requirepass", "changed")
    node.call("SET c 3")
    assert "WRONGPASS" in migrate(node, target.port, "c", "AUTH", "secret").message


def test_a_connection_that_the_target_closed_is_opened_again(node, valkey):
    node.call("MSET a 1 b 2")
    assert migrate(node, valkey.port, "a") == "OK"
    assert wait_for(lambda: valkey.call("CLIENT KILL TYPE normal"))
    assert migrate(node, valkey.port, "b") == "OK"


def test_a_dead_or_silent_target_leaves_the_key_here(node):
    node.call("SET k v")
    port = reserve_ports()
    assert migrate(node, port, "k") == Error("IOERR error or timeout connecting to the client")
    with socket.create_server(("127.0.0.1", port)):
        assert migrate(node, port, "k", timeout_ms=50).message.startswith("IOERR error or timeout")
    assert node.call("GET k") == b"v"


@pytest.mark.parametrize("tail", ["k 0 1 KEYS a", "k 0 1 AUTH", "k 0 1 QUICKLY", "k zero 1", "k 0 soon"])
def test_bad_arguments_are_refused_as_valkey_refuses_them(both, valkey, tail):
    both.fails(f"MIGRATE 127.0.0.1 {valkey.port} {tail}")
