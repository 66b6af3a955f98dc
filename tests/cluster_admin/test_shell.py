import os
import pty
import select
import signal

import pytest

from cluster_admin.cli.shell import complete
from tests.support.clusters import node_id
from tests.support.rig import Rig, admin, at, spawn_admin
from tests.support.waiting import DEADLINE_S, wait_for


@pytest.fixture(scope="module")
def cluster(module_servers):
    """`bar` belongs to the first node and `foo` to the second."""
    return Rig(module_servers).form(2)


def piped(server, *lines, status=0):
    return admin("shell", at(server), stdin="\n".join(lines), status=status).splitlines()


def test_redirects_are_followed_and_binary_values_quoted(cluster):
    lines = ['SET foo "a\\x00\\x1b"', "SET bar plain", "GET foo", "", "MGET bar {bar}none", "STRLEN foo"]
    assert piped(cluster.nodes[0], *lines) == [
        "OK",
        "OK",
        '"a\\x00\\x1b"',
        '1) "plain"',
        "2) (nil)",
        "(integer) 3",
    ]


def test_ask_is_followed(cluster):
    source, target = cluster.nodes
    target.call("CLUSTER", "SETSLOT", 3300, "IMPORTING", node_id(source))
    source.call("CLUSTER", "SETSLOT", 3300, "MIGRATING", node_id(target))
    assert piped(source, "SET b 1", "GET b") == ["OK", "1"]
    assert target.call("CLUSTER COUNTKEYSINSLOT 3300") == 1
    cluster("fix")


def test_a_transaction_goes_to_its_first_key_and_no_command_escapes_it(cluster):
    first = cluster.nodes[0]
    assert piped(first, "MULTI", "SET {foo}n 1", "INCR {foo}n", "EXEC")[-1] == "2) (integer) 2"
    printed = piped(first, "MULTI", "SET {foo}n 9", "SET {bar}n 9", "EXEC", "GET {bar}n", status=1)
    assert printed[2].startswith("(error) MOVED")
    assert printed[3].startswith("(error) EXECABORT")
    assert printed[4] == "(nil)"


def test_a_single_node_works_and_a_bad_line_is_only_an_error(node):
    printed = piped(node, "SELECT 2", 'SET a "open', "SET a 1", "quit", "SET a 2", status=1)
    assert printed == ["OK", "(error) unbalanced quotes", "OK"]
    assert node.client(db=2).get("a") == b"1"


def test_completion_knows_subcommands_and_keeps_the_case():
    names = ["get", "getdel", "cluster", "cluster|nodes", "cluster|info"]
    assert complete(names, "", "ge") == ["get ", "getdel "]
    assert complete(names, "", "CL") == ["CLUSTER "]
    assert complete(names, "cluster ", "") == ["INFO ", "NODES "]
    assert complete(names, "get ", "g") == []


def test_on_a_terminal_tab_completes_ctrl_c_ends_a_subscription_and_history_has_no_password(
    cluster, tmp_path, monkeypatch
):
    history = tmp_path / "history"
    monkeypatch.setenv("SLOTWISE_HISTORY", str(history))
    ours, theirs = pty.openpty()

    def expect(*texts):
        """Read until the texts have come, in this order."""
        seen = ""
        for text in texts:
            while text not in seen:
                assert select.select([ours], [], [], DEADLINE_S)[0], f"no {text!r} in {seen!r}"
                seen += os.read(ours, 4096).decode()
            seen = seen.partition(text)[2]

    shell = spawn_admin("shell", at(cluster.nodes[0]), stdin=theirs, stdout=theirs, stderr=theirs)
    try:
        expect("> ")
        os.write(ours, b"cluster keys\tfoo\n")
        expect("12182", "> ")
        os.write(ours, b"AUTH someone hunter2\n")
        expect("WRONGPASS", "> ")
        os.write(ours, b"subscribe news\n")
        wait_for(lambda: cluster.nodes[0].call("PUBLISH news extra"))
        expect('"extra"')
        shell.send_signal(signal.SIGINT)
        expect("> ")
        os.write(ours, b"exists {foo}none\n")
        expect("(integer) 0", f"{at(cluster.nodes[1])}> ")
        os.write(ours, b"\x04")
        assert shell.wait(DEADLINE_S) == 0
    finally:
        shell.kill()
        shell.wait()
        os.close(ours)
        os.close(theirs)
    assert "subscribe" in history.read_text()
    assert "hunter2" not in history.read_text()
