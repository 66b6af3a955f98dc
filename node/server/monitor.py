"""MONITOR: shows each command to the clients that ask for it."""

from time import time

from node.core.client import Client
from node.core.hooks import set_hook
from node.core.node import Node
from slotwise_kit.resp.replies import Status
from slotwise_kit.resp.words import quote
from slotwise_kit.server.command import ADMIN, RUNS_SCRIPT, SKIP_MONITOR, Command


class Monitors:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._clients: dict[int, Client] = {}
        node.hooks.on_reset.append(self._remove)

    def add(self, client: Client) -> None:
        client.is_monitor = True
        self._clients[client.id] = client
        self._set_hooks()

    def _remove(self, client: Client) -> None:
        if self._clients.pop(client.id, None) is not None:
            client.is_monitor = False
            self._set_hooks()

    def _set_hooks(self) -> None:
        set_hook(self._node.hooks.before_command, self._before, bool(self._clients))
        set_hook(self._node.hooks.after_command, self._after, bool(self._clients))

    def _before(self, client: Client, command: Command, args: list[bytes]) -> None:
        """A script is shown ahead of the commands that it runs."""
        if command.flags & RUNS_SCRIPT:
            self._show(client, command, args)

    def _after(self, client: Client, command: Command, args: list[bytes]) -> None:
        if not command.flags & (SKIP_MONITOR | ADMIN):
            self._show(client, command, args)

    def _show(self, client: Client, command: Command, args: list[bytes]) -> None:
        if client.is_script:
            origin = "lua"
        elif client.connection.sock is None:
            return  # A file is being replayed.
        else:
            origin = client.address() if client.peer[1] else f"unix:{client.peer[0]}"
        words = b" ".join(map(quote, command.redacted(client.call, args))).decode()
        line = Status(f"{time():.6f} [{client.call.db.index} {origin}] {words}")
        for monitor in self._clients.values():
            monitor.push(line)
