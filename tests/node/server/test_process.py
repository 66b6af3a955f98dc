import logging
import signal
import sys
import syslog
from pathlib import Path

from node.config.directives import Config
from slotwise_kit.server.process import _Syslog
from tests.support.resp import Error, pack
from tests.support.waiting import DEADLINE_S, wait_for

FAILED = Error("ERR Errors trying to SHUTDOWN. Check logs.")


def test_writes_before_shutdown_are_answered_and_none_after_it_is(servers):
    server = servers.start("--save", "900 1")
    client = server.connect()
    client.sock.sendall(pack("SET before v") + pack("SHUTDOWN") + pack("SET after v"))
    assert client.read() == "OK"
    assert client.is_closed()
    server.process.wait(DEADLINE_S)
    assert server.start().call("KEYS *") == [b"before"]


def test_debug_restart_keeps_the_process_id_the_data_and_the_settings(servers):
    server = servers.prepare("--save", "900 1", "--enable-debug-command", "yes", config="dir data\n")
    (server.folder / "data").mkdir()
    before = server.start().info("server")
    client = server.connect()
    assert (client("SET k v"), client("CONFIG SET hz 17")) == ("OK", "OK")
    client.send("DEBUG RESTART")
    assert client.is_closed()
    wait_for(lambda: server.call("GET k") == b"v", "the restart", ignoring=OSError)
    after = server.info("server")
    assert (after["process_id"], after["hz"]) == (before["process_id"], "17")
    assert after["run_id"] != before["run_id"]


def test_a_node_that_cannot_save_stays_up_unless_forced(servers):
    server = servers.start("--save", "900 1")
    (server.folder / "dump.rdb").mkdir()
    assert server.call("SHUTDOWN") == FAILED
    server.process.terminate()
    wait_for(lambda: server.log().count("Errors trying to shut down") == 2)
    assert server.call("SET k v") == "OK"
    server.call("CONFIG SET shutdown-on-sigterm force")
    assert server.stop() == 0


def test_shutdown_waits_for_a_lagging_replica_and_can_be_called_off(servers):
    primary = servers.start("--shutdown-timeout", 600, "--repl-diskless-sync-delay", 0)
    replica = servers.start("--replicaof", "127.0.0.1", primary.port)
    client = primary.connect()
    client("SET first v")
    assert client("WAIT 1 0") == 1
    replica.pause()
    client("SET last v")
    client.send("SHUTDOWN")
    wait_for(lambda: "shutdown_in_milliseconds" in primary.info("server"))
    assert (primary.call("SHUTDOWN ABORT"), client.read()) == ("OK", FAILED)
    primary.process.terminate()
    wait_for(lambda: "shutdown_in_milliseconds" in primary.info("server"))
    replica.resume()
    assert primary.process.wait(DEADLINE_S) == 0
    assert replica.call("GET last") == b"v"


def test_syslog_gets_each_line_as_text_at_its_priority(monkeypatch):
    calls = []
    monkeypatch.setattr(syslog, "openlog", lambda *arguments: calls.append(arguments))
    monkeypatch.setattr(syslog, "syslog", lambda *arguments: calls.append(arguments))
    handler = _Syslog(Config().syslog_ident, "local3")
    handler.handle(logging.makeLogRecord({"levelno": logging.INFO, "msg": "a\nb"}))
    assert calls == [("redis", syslog.LOG_PID, syslog.LOG_LOCAL3), (syslog.LOG_NOTICE, "a\\x0ab")]


def test_a_crash_leaves_the_stack_in_the_log(servers):
    server = servers.start("--enable-debug-command", "yes", "--logfile", "log")
    server.connect().send("DEBUG SEGFAULT")
    assert server.process.wait(DEADLINE_S) == -signal.SIGSEGV
    assert "in debug_segfault" in (server.folder / "log").read_text()


if sys.platform == "linux":

    def test_the_oom_score_follows_the_directives(servers):
        server = servers.start()
        server.call("CONFIG SET oom-score-adj absolute oom-score-adj-values '999 1000 1000'")
        assert Path(f"/proc/{server.process.pid}/oom_score_adj").read_text() == "999\n"
