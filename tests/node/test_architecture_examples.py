"""The examples in docs/architecture.md work as they stand, in a real node."""

import re
from pathlib import Path

import pytest

from tests.support.waiting import wait_for

PAGE = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()


def start_with(servers, heading, *arguments):
    section = PAGE.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    (example,) = re.findall(r"```python\n(.*?)```", section, re.DOTALL)
    server = servers.prepare("--enable-debug-command", "yes", "--appendonly", "yes", *arguments)
    server.command[1:3] = ["-c", f"{example}\nfrom node.main import main\nmain()"]
    return server.start()


def listen(server, classes):
    server.call(f"CONFIG SET notify-keyspace-events K{classes}")
    listener = server.connect()
    listener("SUBSCRIBE __keyspace@0__:k")
    return listener


def test_the_command_keeps_the_deadline_sends_its_event_and_is_logged(servers):
    server = start_with(servers, "Adding a command")
    client = server.connect()
    assert client("STRREV k").message == "ERR no such key"
    client("RPUSH list a")
    assert client("STRREV list").message.startswith("WRONGTYPE")
    client("SET k abc EX 1000")
    listener = listen(server, "$")
    assert client("STRREV k") == "OK"
    assert listener.read()[2] == b"strrev"
    assert client("COMMAND GETKEYS STRREV k") == [b"k"]
    assert client("DEBUG LOADAOF") == "OK"
    assert (client("GET k"), client("TTL k") > 0) == (b"cba", True)


@pytest.mark.parametrize("preamble", ["yes", "no"])
def test_the_value_type_survives_every_way_of_storing_it(servers, preamble):
    server = start_with(servers, "Adding a value type", "--aof-use-rdb-preamble", preamble)
    client, listener = server.connect(), listen(server, "g")
    assert [client("PEAKADD", "k", number) for number in (-7, 5, 3)] == [-7, 5, 5]
    assert listener.read()[2] == b"peakadd"
    assert (client("TYPE k"), client("GET k").message[:9]) == ("peak", "WRONGTYPE")

    assert (client("RESTORE", "restored", 0, client("DUMP k")), client("COPY k copied")) == ("OK", 1)
    client("PEAKADD other 6")
    original, restored, copied, other = client("DEBUG DIGEST-VALUE k restored copied other")
    assert original == restored == copied != other

    digest = client("DEBUG DIGEST")
    assert (client("DEBUG RELOAD"), client("DEBUG DIGEST")) == ("OK", digest)

    client("BGREWRITEAOF")
    wait_for(lambda: server.info("persistence")["aof_rewrite_in_progress"] == "0")
    (base,) = server.folder.glob("appendonlydir/*.2.base.*")
    assert base.read_bytes().count(b"PEAKADD") == (4 if preamble == "no" else 0)
    server.kill()
    server.start()
    assert (server.call("DEBUG DIGEST"), server.call("PEAKADD restored 0")) == (digest, 5)
