"""`slotwise-sentinel FILE [--directive value ...]`: reads the configuration and puts the parts together."""

import os
import random
import signal
import sys
from collections.abc import Sequence
from functools import partial
from typing import Final

import trio

from sentinel.commands import control, events, insync, introspection  # noqa: F401 (they fill the table)
from sentinel.commands.client import SentinelServer
from sentinel.commands.table import TABLE
from sentinel.config import state
from sentinel.config.store import Store
from sentinel.core.machine import Sentinel
from sentinel.shell.clock import now_ms
from sentinel.shell.service import Service, Setup, lasting_state
from slotwise_kit.config.loader import read_arguments
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process.log import log, set_log_role
from slotwise_kit.server.access import load_users, stock_users
from slotwise_kit.server.idle_clients import IdleClients
from slotwise_kit.server.listeners import Listeners
from slotwise_kit.server.metrics import Metrics
from slotwise_kit.server.process import Process, refuse_to_start
from slotwise_kit.server.tls import Tls
from slotwise_kit.version import VERSION

USAGE: Final = """\
Usage: slotwise-sentinel FILE [--directive value ...]

FILE is a sentinel.conf, and may be empty. The sentinel keeps its state there, or in the
folder that 'dir' names if the file is read-only.

Example: slotwise-sentinel sentinel.conf --port 26379 --sentinel monitor main 127.0.0.1 6379 2"""


def main() -> None:
    arguments = _without_mode_flag(sys.argv[1:])
    if arguments[:1] in (["-h"], ["--help"]):
        print(USAGE)
    elif arguments[:1] in (["-v"], ["--version"]):
        print(f"Slotwise sentinel v={VERSION}")
    else:
        try:
            status = _start(arguments)
        except* (ConfigError, OSError) as errors:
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
    if not options.peer_port:
        raise ConfigError("A sentinel needs a TCP port, on which the others can reach it.")
    set_log_role("X")
    process = Process(options)
    tls = Tls(options)
    tls.reload()
    users = stock_users(TABLE.commands.values())
    load_users(users, options)
    with process.on_exit:
        return trio.run(_run, Setup(_restore(store), options, store, users, tls), process)


def _restore(store: Store) -> Sentinel:
    machine, options = Sentinel(now_ms(), random.Random()), store.options
    machine.context.settings.port = options.peer_port
    machine.context.settings.requirepass = options.requirepass
    machine.context.settings.serves_outsiders = options.published_port != 0
    state.restore(machine, [*store.lines, *store.notes])
    for group in machine.groups.values():
        group.tell("warning", "+monitor", detail=f"quorum {group.settings.quorum}")
    return machine


async def _run(setup: Setup, process: Process) -> int:
    machine, options, store, users, tls = setup
    async with trio.open_nursery() as nursery:
        service = Service(nursery, setup)
        server = SentinelServer(service, TABLE.commands)
        service.listeners.append(partial(events.broadcast, server))
        # Outsiders must not get in unencrypted where nobody else can.
        listeners = Listeners(server, tls.for_clients, publishes_tls=lambda: not options.port)
        process.on_exit.callback(listeners.remove_socket_file)
        if not listeners.is_reachable:
            log.warning("Configured to not listen anywhere, so no one can reach this sentinel.")
        # Only once it listens, so that a second sentinel started by mistake cannot touch the first's state.
        if reason := store.open(lasting_state(machine, options, users)):
            log.info("The state is kept in %s, because %s.", store.path, reason)
        log.info(
            "Slotwise sentinel %s, PID: %d. Sentinel ID is %s", VERSION, os.getpid(), machine.context.my_id
        )
        introspection.add_info(server)
        Metrics(server)
        nursery.start_soon(server.reactor.run)
        nursery.start_soon(service.run)
        if options.timeout:
            nursery.start_soon(_close_idle_clients, IdleClients(server))
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
            process.report_started()
            log.info("Ready to accept connections on port %d", machine.context.settings.port)
            process.report_ready()
            log.warning("Received %s, shutting down.", signal.Signals(await anext(signals)).name)
        service.stop()
    server.reactor.flush()
    log.warning("Sentinel is now ready to exit, bye bye...")
    return service.exit_status


async def _close_idle_clients(idle_clients: IdleClients) -> None:
    while True:
        await trio.sleep(1)
        idle_clients.check()
