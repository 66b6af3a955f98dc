"""The node as an operating-system process: its folder, log, PID file, and what supervises it."""

import faulthandler
import logging
import os
import signal
import sys
from contextlib import ExitStack, suppress
from typing import Final

from node.config.directives import Config
from node.core.node import Node
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process.daemon import Daemon, pid_file, tell_systemd
from slotwise_kit.process.log import VERBOSE, configure_log, log, printable

_DAEMON_PID_FILE: Final = "/var/run/redis.pid"
_OOM_SCORE_FILE: Final = "/proc/self/oom_score_adj"
_MAX_OOM_SCORE: Final = 1000
_PRIMARY, _REPLICA, _CHILD = range(3)  # Indexes of `oom-score-adj-values`.


class Process:
    """Made before trio starts, since a daemon must fork while there is no event loop or thread."""

    def __init__(self, config: Config) -> None:
        """Raises ConfigError."""
        self._config = config
        self._enter_folder()
        self._log_path = config.logfile and os.path.abspath(config.logfile)
        self._crash_fd = sys.stdout.fileno()
        self._open_log()
        self._supervisor = _supervisor(config.supervised)
        self._daemon = Daemon() if config.daemonize and self._supervisor == "no" else None
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        # A launcher may have left this ignored, and then no child could be waited for.
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)

    def attach(self, node: Node) -> None:
        """Call this once the listeners are open, or a failed start would take another's PID file."""
        config = self._config
        config.watch("dir", self._enter_folder)
        config.watch("loglevel", lambda: configure_log(config.loglevel, self._log_path))
        node.configure(self._watch_for_crashes, "crash-log-enabled")
        node.add_info("server", lambda: {"process_supervised": self._supervisor})
        _OomScore(node)
        if config.ignored_names:
            log.info("These directives have no effect in Slotwise: %s", ", ".join(config.ignored_names))
        self._write_pid_file(node)
        if self._daemon is not None:
            self._daemon.report_started()

    def _enter_folder(self) -> None:
        try:
            os.chdir(self._config.dir)
        except OSError as error:
            raise ConfigError(f"Can't change to '{self._config.dir}': {error.strerror}") from None

    def _open_log(self) -> None:
        config = self._config
        try:
            configure_log(config.loglevel, self._log_path)
            if self._log_path:
                self._crash_fd = os.open(self._log_path, os.O_WRONLY | os.O_APPEND)
        except OSError as error:
            raise ConfigError(f"Can't open the log file '{self._log_path}': {error.strerror}") from None
        if config.syslog_enabled:
            log.addHandler(_Syslog(config.syslog_ident, config.syslog_facility))

    def _watch_for_crashes(self) -> None:
        if self._config.crash_log_enabled:
            faulthandler.enable(self._crash_fd)
        else:
            faulthandler.disable()

    def _write_pid_file(self, node: Node) -> None:
        name = self._config.pidfile or ("" if self._daemon is None else _DAEMON_PID_FILE)
        kept = ExitStack()
        kept.enter_context(pid_file(name and os.path.abspath(name)))
        node.hooks.on_exit.append(kept.close)

    def report_ready(self, node: Node) -> None:
        """Call this once the data has loaded."""
        log.info("Ready to accept connections tcp")
        if self._supervisor == "upstart":
            os.kill(os.getpid(), signal.SIGSTOP)
        elif self._supervisor == "systemd":
            tell_systemd("STATUS=Ready to accept connections\nREADY=1\n")
            node.hooks.on_exit.append(lambda: tell_systemd("STOPPING=1\n"))


class _Syslog(logging.Handler):
    def __init__(self, ident: str, facility: str) -> None:
        import syslog

        super().__init__()
        syslog.openlog(printable(ident), syslog.LOG_PID, getattr(syslog, f"LOG_{facility.upper()}"))
        self._send = syslog.syslog
        self._priorities = {
            logging.DEBUG: syslog.LOG_DEBUG,
            VERBOSE: syslog.LOG_INFO,
            logging.INFO: syslog.LOG_NOTICE,
        }
        self._gravest = syslog.LOG_WARNING

    def emit(self, record: logging.LogRecord) -> None:
        self._send(self._priorities.get(record.levelno, self._gravest), printable(record.getMessage()))


class _OomScore:
    """Tells Linux whom to kill first when memory runs out: a saving child, then a replica, then a primary."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._inherited = 0
        with suppress(OSError), open(_OOM_SCORE_FILE) as file:
            self._inherited = int(file.read())
        self._written = self._inherited
        node.config.watch("oom-score-adj", self._apply)
        node.config.watch("oom-score-adj-values", self._apply)
        node.hooks.on_tick.append(self._follow_role)
        os.register_at_fork(after_in_child=lambda: self._try_to_set(_CHILD))

    def _apply(self) -> None:
        if not self._try_to_set(_REPLICA if self._node.state.is_replica else _PRIMARY):
            raise ConfigError("Failed to set current oom_score_adj. Check server logs.")

    def _follow_role(self) -> None:
        with suppress(ConfigError):
            self._apply()

    def _try_to_set(self, role: int) -> bool:
        config = self._node.config
        score = 0 if config.oom_score_adj == "absolute" else self._inherited
        score += 0 if config.oom_score_adj == "no" else config.oom_score_adj_values[role]
        score = max(-_MAX_OOM_SCORE, min(score, _MAX_OOM_SCORE))
        if score == self._written:
            return True
        self._written = score  # Even after a failure, which is then logged once and not at every tick.
        try:
            with open(_OOM_SCORE_FILE, "w") as file:
                file.write(f"{score}\n")
        except OSError as error:
            log.warning("Unable to write oom_score_adj: %s", error.strerror)
            return False
        return True


def _supervisor(wanted: str) -> str:
    """The init system that is both asked for and present, or "no"."""
    for name, variable in (("upstart", "UPSTART_JOB"), ("systemd", "NOTIFY_SOCKET")):
        if wanted in (name, "auto") and os.environ.get(variable):
            return name
        if wanted == name:
            log.warning("%s supervision was requested, but %s is not set.", name, variable)
    return "no"
