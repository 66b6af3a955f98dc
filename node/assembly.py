"""Reads the configuration, puts the parts of a node together and runs them."""

import gc
import os
import sys

import trio

import node.commands
from node.cluster.assembly import attach_cluster
from node.commands import dispatch
from node.commands.packing_limits import follow_packing_limits
from node.commands.table import load_commands
from node.config.directives import Config
from node.config.loader import load_config
from node.core.entrance import Entrance
from node.core.housekeeping import Housekeeping
from node.core.node import Node
from node.core.timers import run_each
from node.persistence.info import add_persistence_info
from node.persistence.oversight import oversee_persistence
from node.persistence.service import Persistence
from node.persistence.startup import load_at_start
from node.replication.info import add_replication_info
from node.replication.manager import Replication
from node.replication.mode_file import keep_mode_in_file
from node.replication.provenance import Provenance
from node.replication.role_check import RoleCheck
from node.scripting.engine import Scripting
from node.server.assembly import attach_server
from node.server.latency import LatencyMonitor
from node.server.process import Process
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process.log import log
from slotwise_kit.version import REDIS_VERSION, VERSION

_COMMANDS_FOLDER = node.commands.__path__[0]
_IS_COMPILED = not (dispatch.__file__ or "").endswith(".py")


def run_node(arguments: list[str]) -> int:
    try:
        config = load_config(arguments)
        process = Process(config)
    except (ConfigError, OSError) as error:
        print(f"*** FATAL CONFIG FILE ERROR ***\n{error}", file=sys.stderr)
        return 1
    status = trio.run(_serve, config, process)
    sys.stdout.flush()
    os._exit(status)  # Freeing millions of objects one by one would only delay a restart.


async def _serve(config: Config, process: Process) -> int:
    form = "compiled" if _IS_COMPILED else "uncompiled"
    log.info("Slotwise %s, %s, is starting as Redis %s. PID: %d", VERSION, form, REDIS_VERSION, os.getpid())
    async with trio.open_nursery() as nursery:
        node = Node(config, load_commands("node.commands", _COMMANDS_FOLDER), nursery)
        try:
            _assemble(node)
            process.attach(node)
        except ConfigError as error:
            log.warning("%s", error)
            node.stop()
            return 1
        if not await load_at_start(node.part(Persistence)):
            node.stop()
            return 1
        process.report_ready(node)
    run_each(node.hooks.on_exit)
    return 0


def _assemble(node: Node) -> None:
    """Build each part. One that cannot start raises ConfigError."""
    keep_mode_in_file(node.config)
    node.executor = dispatch.Dispatcher(node)
    follow_packing_limits(node)
    attach_server(node)
    node.add_info("server", lambda: {"slotwise_compiled": _IS_COMPILED})
    node.add_part(Scripting(node))
    housekeeping = node.add_part(Housekeeping(node, node.part(LatencyMonitor).record))
    add_persistence_info(node.add_part(Persistence(node)))
    oversee_persistence(node.part(Persistence))
    replication = node.add_part(Replication(node))
    add_replication_info(node)
    node.add_part(Provenance(node, replication.feed))
    node.add_part(RoleCheck(node, replication.feed))
    node.add_part(Entrance(node))
    attach_cluster(node)
    gc.freeze()  # All that exists by now is here to stay, and not worth one look by the collector.
    log.info("Server initialized")
    node.spawn(lambda: _serve_clients(node))
    node.spawn(node.alarm.run)
    node.spawn(housekeeping.run)


async def _serve_clients(node: Node) -> None:
    # Every other task starts first. A node that answers a client must also be listening for SIGTERM.
    await trio.lowlevel.checkpoint()
    await node.reactor.run()
