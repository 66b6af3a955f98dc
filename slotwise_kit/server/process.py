"""A server as an operating-system process: its folder, log, PID file, and what supervises it."""

import faulthandler
import logging
import os
import signal
import sys
from contextlib import ExitStack

from slotwise_kit.config.directives import ServerConfig
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process.daemon import Daemon, pid_file, tell_systemd
from slotwise_kit.process.log import VERBOSE, configure_log, log, logs_to_file, printable


def refuse_to_start(error: BaseException) -> int:
    """Say why on standard error, and in the log file if one is open. Returns the exit status."""
    if logs_to_file():
        log.warning("%s", error)
    print(f"*** FATAL CONFIG FILE ERROR ***\n{error}", file=sys.stderr)
    return 1


class Process:
    """Made before trio starts, since a daemon must fork while there is no event loop or thread."""

    def __init__(self, config: ServerConfig) -> None:
        """Raises ConfigError."""
        self._config = config
        self._first_folder = _current_folder()
        self._enter_folder()
        self._log_path = config.logfile and os.path.abspath(config.logfile)
        self._crash_fd = 1  # Standard output.
        self._open_log()
        for warning in config.warnings:
            log.warning("%s", warning)
        self.on_exit = ExitStack()  # The program closes this as it ends.
        self.supervisor = _supervisor(config.supervised)
        self._daemon = Daemon() if config.daemonize and self.supervisor == "no" else None
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        # A launcher may have left this ignored, and then no child could be waited for.
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)

    def report_started(self, daemon_pid_file: str = "") -> None:
        """Call this once the listeners are open, or a failed start would take another's PID file.

        `daemon_pid_file` is where a daemon writes its ID if `pidfile` names no place.
        """
        config = self._config
        config.watch("dir", self._enter_folder)
        config.watch("loglevel", lambda: configure_log(config.loglevel, self._log_path))
        config.follow(self._watch_for_crashes, "crash-log-enabled")
        name = config.pidfile or ("" if self._daemon is None else daemon_pid_file)
        self.on_exit.enter_context(pid_file(name and os.path.abspath(name)))
        if self._daemon is not None:
            self._daemon.report_started()

    def report_ready(self) -> None:
        """Call this once requests can be served."""
        if self.supervisor == "upstart":
            os.kill(os.getpid(), signal.SIGSTOP)
        elif self.supervisor == "systemd":
            tell_systemd("STATUS=Ready to accept connections\nREADY=1\n")
            self.on_exit.callback(tell_systemd, "STOPPING=1\n")

    def start_again(self) -> None:
        """Replace this process with a new run of its command line. Raises OSError."""
        os.chdir(self._first_folder)
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])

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


def _current_folder() -> str:
    try:
        return os.getcwd()
    except OSError:  # It has been removed, which an absolute `dir` makes harmless.
        return "/"


def _supervisor(wanted: str) -> str:
    """The init system that is both asked for and present, or "no"."""
    for name, variable in (("upstart", "UPSTART_JOB"), ("systemd", "NOTIFY_SOCKET")):
        if wanted in (name, "auto") and os.environ.get(variable):
            return name
        if wanted == name:
            log.warning("%s supervision was requested, but %s is not set.", name, variable)
    return "no"
