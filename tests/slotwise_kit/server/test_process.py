"""A node and a sentinel start alike as processes."""

import os
import signal
import socket

from tests.support.waiting import DEADLINE_S, wait_for


def test_a_daemon_detaches_once_it_listens_and_a_second_one_fails_aloud(prepare):
    server = prepare("daemonize yes\npidfile pid\nlogfile log").start(ready=False)
    assert server.process.wait(DEADLINE_S) == 0
    pid = int((server.folder / "pid").read_text())
    try:
        assert int(server.info("server")["process_id"]) == pid == os.getsid(pid)
        assert server.start(ready=False).process.wait(DEADLINE_S) == 1
        assert "Address already in use" in (server.folder / "log").read_text()
        assert int((server.folder / "pid").read_text()) == pid
    finally:
        os.kill(pid, signal.SIGTERM)
    wait_for(lambda: not (server.folder / "pid").exists())


def test_systemd_is_told_of_readiness_and_of_the_end(prepare, monkeypatch):
    server = prepare("supervised auto")
    monkeypatch.chdir(server.folder)  # A socket's path must be short.
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        systemd.settimeout(DEADLINE_S)
        server.start()
        assert b"READY=1" in systemd.recv(1000)
        assert server.stop() == 0
        assert b"STOPPING=1" in systemd.recv(1000)


def test_settings_that_cannot_work_are_named_in_the_log(prepare, monkeypatch):
    monkeypatch.delenv("NOTIFY_SOCKET", raising=False)
    log = (
        prepare("supervised systemd\nactivedefrag yes\nrequirepass a\nuser default on nopass +@all")
        .start()
        .log()
    )
    assert "NOTIFY_SOCKET is not set" in log
    assert log.count("activedefrag") == 1


def test_a_log_file_that_cannot_be_opened_stops_the_start(prepare):
    server = prepare("logfile no/such/folder").start(ready=False)
    assert server.process.wait(DEADLINE_S) == 1
    assert "Can't open the log file" in server.log()


def test_maxclients_is_lowered_to_fit_the_limit_on_open_files(prepare):
    server = prepare("maxclients 5000")
    server.command = ["sh", "-c", 'ulimit -n 256 && exec "$@"', "sh", *server.command]
    assert server.start().info("clients")["maxclients"] == "224"
    assert "maxclients has been reduced to 224" in server.log()


def test_a_second_server_leaves_the_socket_file_and_the_config_file_of_the_first(prepare):
    server = prepare("unixsocket s.sock").start()
    first, (config,) = server.process, server.folder.glob("*.conf")
    before = config.stat().st_mtime_ns
    assert server.start(ready=False).process.wait(DEADLINE_S) == 1
    server.process = first
    assert ((server.folder / "s.sock").exists(), config.stat().st_mtime_ns) == (True, before)
    assert server.stop() == 0
    assert not (server.folder / "s.sock").exists()
