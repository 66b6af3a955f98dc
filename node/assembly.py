"""Reads the configuration, puts the parts of a node together and runs them."""

import gc
import os
import sys
from functools import partial

import trio

import node.commands
from node.cluster.migration.incoming import IncomingTransfers
from node.cluster.migration.migrator import Migrator
from node.cluster.own_address import address_info
from node.commands.cluster.common import ClusterMode
from node.commands.packing_limits import follow_packing_limits
from node.config.directives import Config
from node.config.loader import load_config
from node.core.call import Call
from node.core.housekeeping import Housekeeping
from node.core.node import Node
from node.core.timers import run_each
from node.dispatch import dispatcher
from node.dispatch.table import bind_parts, load_commands
from node.persistence.info import add_persistence_info
from node.persistence.service import Persistence
from node.persistence.startup import load_at_start
from node.persistence.value_types.registry import type_of
from node.replication.info import add_replication_info
from node.replication.manager import Replication
from node.replication.mode_file import keep_mode_in_file
from node.replication.role_check import RoleCheck
from node.replication.shutdown_failover import ShutdownFailover
from node.scripting.engine import Scripting
from node.server.client_buffers import ClientBuffers
from node.server.client_list import node_client_fields
from node.server.eviction import Eviction
from node.server.info import Info
from node.server.latency import LatencyMonitor
from node.server.memory import MemoryUse
from node.server.monitor import Monitors
from node.server.oom_score import OomScore
from node.server.permissions import set_up_users
from node.server.pulse import Pulse
from node.server.shutdown import Shutdown
from node.server.slowlog import SlowLog
from node.server.tracking import Tracking
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process.log import log
from slotwise_kit.server.idle_clients import IdleClients
from slotwise_kit.server.listeners import Listeners
from slotwise_kit.server.metrics import Metrics
from slotwise_kit.server.process import Process, refuse_to_start
from slotwise_kit.version import REDIS_VERSION, VERSION

_DAEMON_PID_FILE = "/var/run/redis.pid"
_COMMANDS_FOLDER = node.commands.__path__[0]
_IS_COMPILED = not (dispatcher.__file__ or "").endswith(".py")


def run_node(arguments: list[str]) -> int:
    try:
        config = load_config(arguments)
        process = Process(config)
    except (ConfigError, OSError) as error:
        return refuse_to_start(error)
    status = trio.run(_serve, config, process)
    sys.stdout.flush()
    os._exit(status)  # Freeing millions of objects one by one would only delay a restart.


async def _serve(config: Config, process: Process) -> int:
    form = "compiled" if _IS_COMPILED else "uncompiled"
    log.info("Slotwise %s, %s, is starting as Redis %s. PID: %d", VERSION, form, REDIS_VERSION, os.getpid())
    async with trio.open_nursery() as nursery:
        node = Node(config, load_commands("node.commands", _COMMANDS_FOLDER), nursery, Call)
        try:
            persistence = _assemble(node, process)
        except ConfigError as error:
            log.warning("%s", error)
            node.stop()
            return 1
        process.report_started(_DAEMON_PID_FILE)
        if not await load_at_start(persistence):
            node.stop()
            return 1
        log.info("Ready to accept connections tcp")
        process.report_ready()
    run_each(node.hooks.on_exit)
    return 0


def _assemble(node: Node, process: Process) -> Persistence:
    """Build each part from those before it. One that cannot start raises ConfigError.

    Hooks run, and INFO's fields appear, in this order too.
    """
    config = node.config
    keep_mode_in_file(config)
    node.executor = dispatcher.Dispatcher(node)
    node.keyspace.event_class_of = lambda value: type_of(value).event_class
    follow_packing_limits(node)
    node.rename_commands()
    set_up_users(node)

    Info(node)
    node.add_info(
        "server", lambda: {"slotwise_compiled": _IS_COMPILED, "process_supervised": process.supervisor}
    )
    latency = LatencyMonitor(node)
    memory = MemoryUse(node, ClientBuffers(node))
    Eviction(node, memory, latency)
    slowlog = SlowLog(node, latency)
    monitors = Monitors(node)
    tracking = Tracking(node, memory)
    node.client_fields = partial(node_client_fields, tracking)
    metrics = Metrics(node)
    node.hooks.on_tick.append(IdleClients(node).check)
    pulse = Pulse(node)
    scripting = Scripting(node, memory)
    housekeeping = Housekeeping(node, latency.record)

    persistence = Persistence(node, scripting.libraries, memory, latency)
    add_persistence_info(persistence)
    replication = Replication(node, persistence)
    add_replication_info(node, replication, memory)
    role_check = RoleCheck(node, replication.feed, pulse)
    node.tls.reload()
    listeners = Listeners(node, node.tls.for_clients, publishes_tls=lambda: config.tls_cluster)
    if not listeners.is_reachable:
        raise ConfigError("Configured to not listen anywhere, exiting.")
    process.on_exit.callback(listeners.remove_socket_file)
    migrator = Migrator(node, replication, pulse)
    node.add_info("cluster", lambda: address_info(config, node.current_client))

    if config.cluster_enabled:
        from node.cluster.service import Cluster  # Other nodes start sooner without it.

        cluster = Cluster(node, persistence, replication, migrator, pulse, memory)
        role_check.witnesses.append(cluster)
        metrics.sources.append(cluster.summary)
        mode, topology, hand_over = ClusterMode(cluster), cluster.topology, cluster.hand_over
    else:
        node.add_info("memory", lambda: {"mem_cluster_links": 0})
        failover = ShutdownFailover(node, replication.feed, lambda: replication.link_up)
        mode, topology, hand_over = ClusterMode(None), None, failover.repeat
    incoming = IncomingTransfers(node, replication, topology)
    shutdown = Shutdown(
        node, pulse, replication.feed, hand_over, persistence.prepare_shutdown, process.start_again
    )
    OomScore(node)
    node.hooks.on_exit.append(process.on_exit.close)

    overseers = (latency, memory, slowlog, monitors, tracking, pulse, housekeeping, shutdown)
    data_parts = (scripting, persistence, replication, role_check, migrator, incoming, mode)
    bind_parts(node.all_commands(), overseers + data_parts)
    gc.freeze()  # All that exists by now is here to stay, so the collector need never look at it.
    log.info("Server initialized")
    if config.ignored_names:
        log.info("These directives have no effect in Slotwise: %s", ", ".join(config.ignored_names))
    node.spawn(shutdown.follow_signals)
    node.spawn(lambda: _serve_clients(node))
    node.spawn(node.alarm.run)
    node.spawn(housekeeping.run)
    return persistence


async def _serve_clients(node: Node) -> None:
    # Every other task starts first. A node that answers a client must also be listening for SIGTERM.
    await trio.lowlevel.checkpoint()
    await node.reactor.run()
