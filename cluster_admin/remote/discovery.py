"""Where the cluster is, when the operator names no address."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluster_admin.errors import AdminError
from cluster_admin.model.address import LOOPBACK, parse_addresses
from slotwise_kit.addresses import Address

NODES_VARIABLE = "SLOTWISE_NODES"
BASE_PORT = 7001
SENTINEL_BASE_PORT = 26379
LOCAL_NODES = 6
LOCAL_SENTINELS = 3

ROLE_LABEL = "slotwise.role"
PROJECT_LABEL = "com.docker.compose.project"
DOCKER_TIMEOUT_S = 5


@dataclass(frozen=True)
class Location:
    nodes: list[Address]
    sentinels: list[Address] | None = None
    """None if they must be found through the nodes."""
    is_guess: bool = False
    may_be_starting: bool = False
    """`docker compose up -d` returns before the servers listen."""


def locate() -> Location:
    """The environment, else the running compose project, else the ports that `up` uses."""
    if named := parse_addresses(os.environ.get(NODES_VARIABLE, "")):
        return Location(named)
    return locate_compose() or Location(
        [Address(LOOPBACK, BASE_PORT + index) for index in range(LOCAL_NODES)],
        [Address(LOOPBACK, SENTINEL_BASE_PORT + index) for index in range(LOCAL_SENTINELS)],
        is_guess=True,
    )


def locate_compose() -> Location | None:
    """The published ports of the compose project, or None without Docker or such a project."""
    import docker  # Slow to import, and most runs name their nodes.

    try:
        client = docker.from_env(timeout=DOCKER_TIMEOUT_S)
        try:
            containers = client.api.containers(filters={"label": ROLE_LABEL})
        finally:
            client.close()
    except (docker.errors.DockerException, OSError):
        return None
    return choose_project(containers, os.environ.get("COMPOSE_PROJECT_NAME"), Path.cwd())


def choose_project(
    containers: Sequence[Mapping[str, Any]], name: str | None, folder: Path
) -> Location | None:
    """Pick the named project, else the one started from this folder, else the only one."""
    folders = {
        each["Labels"].get(PROJECT_LABEL): each["Labels"].get(f"{PROJECT_LABEL}.working_dir")
        for each in containers
    }
    projects = (
        [name] if name else [key for key, value in folders.items() if value == str(folder)] or list(folders)
    )
    if len(projects) > 1:
        listed = ", ".join(sorted(map(str, projects)))
        raise AdminError(
            f"several compose projects run Slotwise ({listed}); choose with COMPOSE_PROJECT_NAME"
        )
    chosen = [each for each in containers if each["Labels"].get(PROJECT_LABEL) in projects]
    nodes = _published(chosen, "node")
    return Location(nodes, _published(chosen, "sentinel"), may_be_starting=True) if nodes else None


def _published(containers: Sequence[Mapping[str, Any]], role: str) -> list[Address]:
    addresses = []
    for container in containers:
        ports = [port for port in container["Ports"] if "PublicPort" in port]
        if container["Labels"][ROLE_LABEL] == role and ports:
            port = min(ports, key=lambda port: port["PublicPort"])
            addresses.append(
                Address(LOOPBACK if port["IP"] in ("0.0.0.0", "::") else port["IP"], port["PublicPort"])
            )
    return sorted(addresses)
