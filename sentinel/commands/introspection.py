"""What a sentinel adds to INFO, and ROLE."""

from sentinel.commands.client import Client, SentinelServer
from sentinel.commands.table import command
from sentinel.shell.clock import now_ms
from sentinel.shell.service import CRASH_POINTS, Service
from slotwise_kit.resp.replies import Reply
from slotwise_kit.server.command import ADMIN, FAST
from slotwise_kit.server.info import Fields, add_common_info


def add_info(server: SentinelServer) -> None:
    add_common_info(server)
    server.add_info("server", lambda: _identity(server.service))
    server.add_info("sentinel", lambda: _sentinel(server.service))


def _identity(service: Service) -> Fields:
    return {
        "run_id": service.machine.context.my_id,
        "tcp_port": service.machine.context.settings.port,
        "published_address": service.options.published_address,
        "config_file": service.store.config_path,
    }


def _sentinel(service: Service) -> Fields:
    context = service.machine.context
    tilt_since_ms = context.tilt_since_ms
    crash_bits = sum(1 << bit for bit, name in enumerate(CRASH_POINTS) if name in service.crash_points)
    section: Fields = {
        "sentinel_masters": len(service.machine.groups),
        "sentinel_tilt": tilt_since_ms is not None,
        "sentinel_tilt_since_seconds": -1 if tilt_since_ms is None else (now_ms() - tilt_since_ms) // 1000,
        "sentinel_running_scripts": sum(job.pid != 0 for job in service.scripts.jobs),
        "sentinel_scripts_queue_length": len(service.scripts.jobs),
        "sentinel_simulate_failure_flags": crash_bits,
        "sentinel_state_file": service.store.path,
        "sentinel_state_save_status": "ok" if service.is_saved else "err",
    }
    for index, group in enumerate(service.machine.groups.values()):
        status = "ok" if group.primary.sdown_since_ms is None else "sdown"
        if group.odown_since_ms is not None:
            status = "odown"
        section[f"master{index}"] = (
            f"name={group.name},status={status},address={context.announced(group.primary.address)},"
            f"slaves={len(group.replicas)},sentinels={len(group.peers) + 1}"
        )
    return section


@command("ROLE", 1, ADMIN | FAST)
def role(client: Client, args: list[str]) -> Reply:
    """Say that this is a sentinel, and name what it watches."""
    return ["sentinel", list(client.machine.groups)]
