"""sentinel.conf, and the state file that stands in for a read-only one."""

import os
import subprocess
import sys

import pytest

from tests.support.ports import reserve_ports
from tests.support.resp import Error
from tests.support.sentinels import (
    NAME,
    prepare_sentinel,
    primary_port,
    start_replicated,
    view_of,
    wait_for_primary,
)
from tests.support.servers import program, require_program
from tests.support.waiting import DEADLINE_S, wait_for


def monitoring(port, down_after_ms=600_000, quorum=1):
    """By default the primary is never given up on, since each election would change the saved state."""
    return (
        f"sentinel monitor {NAME} 127.0.0.1 {port} {quorum}\n"
        f"sentinel down-after-milliseconds {NAME} {down_after_ms}\n"
    )


def refusal(sentinel):
    """What a sentinel that cannot start says."""
    assert sentinel.start(ready=False).process.wait(DEADLINE_S) == 1
    return sentinel.log()


def test_a_rewrite_keeps_comments_order_and_permissions(servers):
    text = f"# Ours.\nsentinel parallel-syncs {NAME} 2\n\n{monitoring(reserve_ports())}maxclients 50"
    sentinel = prepare_sentinel(servers, text)
    path = sentinel.folder / "sentinel.conf"
    path.chmod(0o640)
    before = path.read_text()
    assert (
        sentinel.start().call("SENTINEL", "SET", NAME, "parallel-syncs", 3, "auth-pass", 'a "b" #c\n') == "OK"
    )
    assert path.read_text().startswith(before.replace(f"{NAME} 2", f"{NAME} 3"))
    assert path.stat().st_mode & 0o777 == 0o640
    saved = path.read_text()
    assert sentinel.stop() == 0
    sentinel.start()
    assert path.read_text() == saved


def test_redis_takes_over_our_file_and_we_take_it_back(servers):
    sentinel = prepare_sentinel(servers, monitoring(port := reserve_ports())).start()
    my_id, ours = sentinel.call("SENTINEL MYID"), sentinel.command
    sentinel.call("SENTINEL", "IS-MASTER-DOWN-BY-ADDR", "127.0.0.1", port, 7, "a" * 40)
    for command in ([require_program("redis-sentinel"), "sentinel.conf"], ours):
        sentinel.kill()
        sentinel.command = command
        assert sentinel.start().call("SENTINEL MYID") == my_id
        assert sentinel.call("SENTINEL", "IS-MASTER-DOWN-BY-ADDR", "127.0.0.1", port, 7, "b" * 40)[1:] == [
            b"*",
            7,
        ]
        assert sentinel.call("SENTINEL FLUSHCONFIG") == "OK"


def test_with_a_read_only_file_a_failover_is_remembered_and_later_edits_still_count(servers):
    primary, replica = start_replicated(servers, "valkey")
    sentinel = prepare_sentinel(servers, f"dir data\n{monitoring(primary.port, 1000)}")
    (sentinel.folder / "data").mkdir()
    path = sentinel.folder / "sentinel.conf"
    path.chmod(0o444)
    original = path.read_text()
    sentinel.start().call("SENTINEL", "SET", NAME, "parallel-syncs", 5)
    wait_for(lambda: view_of(sentinel)["num-slaves"] == "1")
    primary.kill()
    wait_for_primary([sentinel], [replica])
    sentinel.kill()
    assert path.read_text() == original

    path.unlink()
    path.write_text(
        original.replace(monitoring(primary.port, 1000), monitoring(primary.port, 4321, quorum=2))
    )
    for mode in (0o444, 0o644):  # Once the file is writable, the state moves back into it.
        path.chmod(mode)
        view = view_of(sentinel.start())
        settings = [view[name] for name in ("port", "down-after-milliseconds", "quorum", "parallel-syncs")]
        assert settings == [str(replica.port), "4321", "2", "5"]
        assert (sentinel.folder / "data" / f"sentinel-{sentinel.port}.state").exists() == (mode == 0o444)
        sentinel.kill()


def test_a_file_mounted_on_its_own_has_its_state_in_the_data_folder(servers):
    if subprocess.run("unshare --mount true", shell=True, capture_output=True).returncode:
        pytest.skip("needs root, for a mount namespace")
    mounted = 'mount --bind sentinel.conf sentinel.conf && exec "$0" -m sentinel "$1"'
    sentinel = prepare_sentinel(servers, command=["unshare", "--mount", "sh", "-c", mounted, sys.executable])
    assert sentinel.start().call("SENTINEL", "MONITOR", NAME, "127.0.0.1", port := reserve_ports(), 1) == "OK"
    sentinel.kill()
    assert primary_port(sentinel.start()) == port
    assert sentinel.info()["sentinel_state_file"].endswith(".state")


def test_with_nowhere_to_save_start_up_fails_and_says_why(servers):
    sentinel = prepare_sentinel(servers)
    (sentinel.folder / "sentinel.conf").chmod(0o444)
    # Permissions do not stop root, but a folder in the way of the temporary file does.
    (sentinel.folder / f".sentinel-{sentinel.port}.state.new").mkdir()
    message = refusal(sentinel)
    assert "sentinel.conf cannot be replaced (it is read-only)" in message
    assert ".state cannot be written" in message


def test_a_state_file_that_another_user_left_in_a_shared_folder_is_refused(servers):
    if os.geteuid():
        pytest.skip("needs root, to give a file away")
    sentinel = prepare_sentinel(servers)
    sentinel.folder.chmod(0o1777)
    (planted := sentinel.folder / f"sentinel-{sentinel.port}.state").touch()
    os.chown(planted, 1, 1)
    assert "belongs to another user" in refusal(sentinel)


def test_no_vote_is_given_while_it_cannot_be_saved(servers):
    sentinel = prepare_sentinel(servers, monitoring(port := reserve_ports())).start()
    ask = ("SENTINEL", "IS-MASTER-DOWN-BY-ADDR", "127.0.0.1", port, 1, "a" * 40)
    (obstacle := sentinel.folder / ".sentinel.conf.new").mkdir()
    assert sentinel.call(*ask) == sentinel.call(*ask) == [0, b"*", 0]
    assert sentinel.call("SENTINEL FLUSHCONFIG") == Error(
        "ERR Failed to save config file. Check server logs."
    )
    obstacle.rmdir()
    wait_for(lambda: sentinel.call(*ask) == [0, b"a" * 40, 1])


def test_files_are_included_from_the_config_file_and_from_the_arguments(servers):
    sentinel = prepare_sentinel(servers, "include first.conf")
    (sentinel.folder / "first.conf").write_text(monitoring(reserve_ports()))
    (sentinel.folder / "second.conf").write_text(f"sentinel parallel-syncs {NAME} 7")
    for _ in range(2):  # The second time, the config file has a `monitor` line of its own.
        assert view_of(sentinel.start("--include", "second.conf"))["parallel-syncs"] == "7"
        sentinel.kill()


def test_an_included_file_takes_back_no_vote(servers):
    sentinel = prepare_sentinel(servers)
    stale = f"sentinel current-epoch 0\nsentinel leader-epoch {NAME} 0\n"
    (sentinel.folder / "old.conf").write_text(monitoring(port := reserve_ports()) + stale)
    ask = ("SENTINEL", "IS-MASTER-DOWN-BY-ADDR", "127.0.0.1", port, 7)
    assert sentinel.start("--include", "old.conf").call(*ask, "a" * 40) == [0, b"a" * 40, 7]
    sentinel.kill()
    assert sentinel.start("--include", "old.conf").call(*ask, "b" * 40) == [0, b"*", 7]


@pytest.mark.parametrize("mode", [0o644, 0o444], ids=["rewritten", "state-file"])
def test_a_name_with_no_address_does_not_stop_a_restart_once_names_are_turned_off(servers, mode):
    name = "a" * 64  # Too long for a label, so no resolver is asked.
    text = f"sentinel resolve-hostnames yes\nsentinel monitor {NAME} {name} {reserve_ports()} 1"
    sentinel = prepare_sentinel(servers, text)
    (sentinel.folder / "sentinel.conf").chmod(mode)
    assert sentinel.start().call("SENTINEL CONFIG SET resolve-hostnames no") == "OK"
    sentinel.kill()
    assert view_of(sentinel.start())["ip"] == name


def test_a_monitor_argument_does_not_undo_a_saved_failover(servers):
    sentinel = prepare_sentinel(servers, monitoring(saved := reserve_ports()), command=program("slotwise"))
    sentinel.start("--sentinel", "--sentinel", "monitor", NAME, "127.0.0.1", reserve_ports(), 1)
    assert primary_port(sentinel) == saved


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("sentinel monitor main 127.0.0.1 70000 2", "Invalid host or port"),
        ("sentinel monitor main db.test 6379 2", "resolve-hostnames yes"),
        ("sentinel down-after-milliseconds other 5", "No such master"),
        ("sentinel down-after-miliseconds main 5", "Did you mean 'down-after-milliseconds'"),
        ("requirpass hunter2", "Did you mean 'requirepass'"),
    ],
)
def test_a_bad_line_is_named(servers, line, problem):
    message = refusal(prepare_sentinel(servers, line))
    assert "line 3" in message
    assert problem in message
    assert "hunter2" not in message
