"""`slotwise-sentinel FILE [--directive value ...]`: reads the configuration and puts the parts together."""

import os
import random
import signal
import socket
import sys
from collections.abc import Sequence
from functools import partial
from typing import Final, NamedTuple

import trio

from sentinel.commands import control, events, insync, introspection  # noqa: F401 (they fill the table)
from sentinel.commands.client import SentinelServer
from sentinel.commands.table import TABLE
from sentinel.config import state
from sentinel.config.options import Options
from sentinel.config.store import Store
from sentinel.core.machine import Sentinel
from sentinel.shell.clock import now_ms
from sentinel.shell.service import Service, Setup, lasting_state
from slotwise_kit.acl.users import Users
from slotwise_kit.config.loader import read_arguments
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.metrics.endpoint import MetricsEndpoint
from slotwise_kit.net.listeners import ListenError, listen_tcp, listen_unix
from slotwise_kit.net.tls import DIRECTIVES, TlsContexts
from slotwise_kit.process.log import log, set_log_role
from slotwise_kit.server.access import load_users, stock_users
from slotwise_kit.server.idle_clients import IdleClients
from slotwise_kit.startup import Process, refuse_to_start
from slotwise_kit.version import VERSION

USAGE: Final = """\
Usage: slotwise-sentinel FILE [--directive value ...]

FILE is a sentinel.conf, and may be empty. The sentinel keeps its state there, or in the
folder that 'dir' names if the file is read-only.

Example: slotwise-sentinel sentinel.conf --port 26379 --sentinel monitor main 127.0.0.1 6379 2"""


class Listener(NamedTuple):
    sock: socket.socket
    uses_tls: bool = False
    is_published: bool = False


def main() -> None:
    arguments = _without_mode_flag(sys.argv[1:])
    if arguments[:1] in (["-h"], ["--help"]):
        print(USAGE)
    elif arguments[:1] in (["-v"], ["--version"]):
        print(f"Slotwise sentinel v={VERSION}")
    else:
        try:
            status = _start(arguments)
        except* (ConfigError, ListenError, OSError) as errors:
            status = refuse_to_start(errors.exceptions[0])
        sys.exit(status)


def _without_mode_flag(arguments: Sequence[str]) -> list[str]:
    """Drop the bare `--sentinel` of `slotwise-server FILE --sentinel`. With values it is a directive."""
    following = [*arguments[1:], "--"]
    return [
        word
        for index, word in enumerate(arguments)
        if word != "--sentinel" or not (index == 0 or following[index].startswith("--"))
    ]


def _start(arguments: list[str]) -> int:
    path, flags = read_arguments(arguments)
    if path is None:
        raise ConfigError("Sentinel needs config file on disk to save state. See --help.")
    store = Store(path, flags)
    options = store.options
    set_log_role("X")
    process = Process(options)
    # First, so that a second sentinel started by mistake cannot touch the state of the first.
    listeners = _listen(options)
    try:
        tls_settings = {name: options.shown(name) for name in DIRECTIVES}
        tls = TlsContexts(tls_settings) if options.tls_port or options.tls_replication else None
        users = stock_users(TABLE.commands.values())
        load_users(users, options)
        setup = Setup(_restore(store, options, users), options, store, users, tls)
        return trio.run(_run, setup, listeners, process)
    finally:
        process.report_exit()
        if options.unixsocket:
            os.unlink(options.unixsocket)


def _listen(options: Options) -> list[Listener]:
    if not options.peer_port:
        raise ConfigError("A sentinel needs a TCP port, on which the others can reach it.")

    def on_port(port: int) -> list[socket.socket]:
        return listen_tcp(options.bind, port, options.tcp_backlog) if port else []

    listeners = [Listener(sock) for sock in on_port(options.port)]
    listeners += [Listener(sock, uses_tls=True) for sock in on_port(options.tls_port)]
    # Outsiders must not get in unencrypted where nobody else can.
    listeners += [
        Listener(sock, not options.port, is_published=True) for sock in on_port(options.published_port)
    ]
    if options.unixsocket:
        listeners.append(
            Listener(listen_unix(options.unixsocket, options.unixsocketperm, options.tcp_backlog))
        )
    return listeners


def _restore(store: Store, options: Options, users: Users) -> Sentinel:
    machine = Sentinel(now_ms(), random.Random())
    machine.context.settings.port = options.peer_port
    machine.context.settings.requirepass = options.requirepass
    machine.context.settings.serves_outsiders = options.published_port != 0
    state.restore(machine, [*store.lines, *store.notes])
    if reason := store.open(lasting_state(machine, options, users)):
        log.info("The state is kept in %s, because %s.", store.path, reason)
    for group in machine.groups.values():
        group.tell("warning", "+monitor", detail=f"quorum {group.settings.quorum}")
    return machine


async def _run(setup: Setup, listeners: list[Listener], process: Process) -> int:
    machine, options, tls = setup.machine, setup.options, setup.tls
    log.info("Slotwise sentinel %s, PID: %d. Sentinel ID is %s", VERSION, os.getpid(), machine.context.my_id)
    async with trio.open_nursery() as nursery:
        service = Service(nursery, setup)
        server = SentinelServer(service, TABLE.commands)
        reactor = server.reactor
        service.listeners.append(partial(events.broadcast, server))
        for sock, uses_tls, is_published in listeners:
            accept = partial(server.accept, published=is_published)
            reactor.listen(sock, accept, (lambda: tls.for_clients) if tls and uses_tls else None)
        metrics = MetricsEndpoint(reactor, partial(introspection.all_fields, server))
        metrics.listen(options.metrics_bind, options.metrics_port)
        nursery.start_soon(reactor.run)
        nursery.start_soon(service.run)
        if options.timeout:
            nursery.start_soon(_close_idle_clients, IdleClients(server))
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
            process.report_started()
            log.info("Ready to accept connections on port %d", machine.context.settings.port)
            process.report_ready()
            log.warning("Received %s, shutting down.", signal.Signals(await anext(signals)).name)
        service.stop()
    reactor.flush()
    log.warning("Sentinel is now ready to exit, bye bye...")
    return service.exit_status


async def _close_idle_clients(idle_clients: IdleClients) -> None:
    while True:
        await trio.sleep(1)
        idle_clients.check()
