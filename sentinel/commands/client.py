"""A client's session on the reactor, and the set of all of them."""

import itertools
import time
from typing import Final

from sentinel.commands.table import COMMANDS, Command, Deferred, find
from sentinel.shell.clock import now_ms
from sentinel.shell.service import Service
from slotwise_kit.acl.log import Refusal
from slotwise_kit.acl.user import Request
from slotwise_kit.addresses import format_address
from slotwise_kit.net.connection import Connection, Hub, Session
from slotwise_kit.net.listeners import endpoints, is_local, keep_alive
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import CommandError, Failure, Reply
from slotwise_kit.resp.requests import ProtocolError, RequestParser
from slotwise_kit.resp.words import to_bytes, to_text

# No request to a sentinel, and no reply from one, has a reason to come near these.
MAX_INPUT_BYTES: Final = 4 * 1024 * 1024
MAX_OUTPUT_BYTES: Final = 32 * 1024 * 1024
_WHILE_SUBSCRIBED: Final = ("subscribe", "unsubscribe", "psubscribe", "punsubscribe", "ping", "quit")
_PROTECTED: Final = (
    "DENIED This sentinel is running in protected mode and has no password, so it accepts connections "
    "from the loopback interface only. Set 'requirepass', or 'protected-mode no', in its config file."
)


class Clients:
    def __init__(self, service: Service, hub: Hub) -> None:
        self.service = service
        self.hub = hub
        self.by_id: dict[int, Client] = {}
        self.subscribers: dict[Client, None] = {}
        self.commands = dict(COMMANDS)
        self._ids = itertools.count(1)
        for line in service.options.rename_lines:
            old_name, new_name = (name.lower() for name in line.values)
            if old_name not in self.commands or new_name in self.commands:
                raise line.error("there is no such command, or the new name is taken")
            renamed = self.commands.pop(old_name)
            if new_name:
                self.commands[new_name] = renamed

    def accept(self, connection: Connection, is_outsider: bool = False) -> None:
        assert connection.sock is not None
        service, options = self.service, self.service.options
        peer, local = endpoints(connection.sock)
        is_protected = options.protected_mode and service.users.default.needs_no_password
        is_full = len(self.by_id) >= options.maxclients
        if is_full or (is_protected and not is_local(peer[0])):
            service.stats["rejected_connections"] += 1
            connection.send(Failure("ERR max number of clients reached" if is_full else _PROTECTED))
            connection.close_after_reply()
            return
        service.stats["total_connections_received"] += 1
        keep_alive(connection.sock, options.tcp_keepalive)
        client = Client(self, next(self._ids), connection, is_outsider)
        client.address, client.local_address = format_address(*peer), format_address(*local)
        connection.session = self.by_id[client.id] = client

    def close_idle(self) -> None:
        oldest_ms = now_ms() - 1000 * self.service.options.timeout
        for client in list(self.by_id.values()):
            if client.active_ms < oldest_ms and client not in self.subscribers:
                client.connection.close()


class Client(Session):
    def __init__(self, clients: Clients, client_id: int, connection: Connection, is_outsider: bool) -> None:
        self.clients = clients
        self.service = clients.service
        self.machine = clients.service.machine
        self.id = client_id
        self.connection = connection
        # It came by `published-port`, so it is told the addresses that work from outside.
        self.is_outsider = is_outsider
        self.address = self.local_address = ""
        self.user = self.service.users.default
        self.is_authenticated = self.user.enabled and self.user.needs_no_password
        self.labels = {"name": "", "lib-name": "", "lib-ver": ""}
        self.channels: dict[str, None] = {}
        self.patterns: dict[str, None] = {}
        self.connected_ms = self.active_ms = now_ms()
        self.last_command = "NULL"
        self._parser = RequestParser()
        self._is_waiting = False

    @property
    def is_stranger(self) -> bool:
        default = self.service.users.default
        return not self.is_authenticated and not (default.enabled and default.needs_no_password)

    def describe(self) -> str:
        """The line of CLIENT LIST."""
        facts = {
            "id": self.id,
            "addr": self.address,
            "laddr": self.local_address,
            "fd": self.connection.fd,
            "name": self.labels["name"],
            "age": (now_ms() - self.connected_ms) // 1000,
            "idle": (now_ms() - self.active_ms) // 1000,
            "flags": "P" if self in self.clients.subscribers else "N",
            "db": 0,
            "sub": len(self.channels),
            "psub": len(self.patterns),
            "qbuf": self._parser.buffered_bytes(),
            "omem": self.connection.pending_bytes,
            "cmd": self.last_command,
            "user": to_text(self.user.name),
            "resp": 3 if self.connection.out.resp3 else 2,
            "lib-name": self.labels["lib-name"],
            "lib-ver": self.labels["lib-ver"],
        }
        return " ".join(f"{name}={value}" for name, value in facts.items())

    def record_refusal(self, reason: str, subject: bytes, user_name: bytes) -> None:
        refusal = Refusal(reason, "toplevel", subject, user_name)
        self.service.access_log.record(refusal, self.describe(), int(time.time() * 1000))

    def receive(self, data: bytes) -> None:
        self.active_ms = now_ms()
        self._parser.feed(data)
        self.resume()
        if self._parser.buffered_bytes() > MAX_INPUT_BYTES:
            log.warning("Closing a client that sent too much: %s", self.describe())
            self.connection.close()

    def resume(self) -> None:
        connection = self.connection
        while not self._is_waiting and not connection.closing:
            self._parser.stranger = self.is_stranger
            try:
                request = self._parser.next()
            except ProtocolError as error:
                connection.send(Failure(f"ERR Protocol error: {error}"))
                connection.close_after_reply()
                return
            if request is None:
                return
            self._serve([to_text(word) for word in request])
            self.output_grew()

    def output_grew(self) -> None:
        if self.connection.output_bytes() > MAX_OUTPUT_BYTES:
            log.warning("Closing a client that does not read its replies: %s", self.describe())
            self.connection.close()

    def closed(self) -> None:
        del self.clients.by_id[self.id]
        self.clients.subscribers.pop(self, None)

    def _serve(self, words: list[str]) -> None:
        try:
            entry, args = find(self.clients.commands, words)
            self._admit(entry, args)
            assert entry.handler is not None
            self.last_command = entry.name
            self.service.stats["total_commands_processed"] += 1
            self.machine.set_time(now_ms())
            reply = entry.handler(self, args)
        except Exception as error:
            reply = self._failure(error)
        self.service.commit()
        if callable(reply):
            self._is_waiting = True
            self.service.nursery.start_soon(self._finish, reply)
        else:
            self.connection.send(reply)

    async def _finish(self, deferred: Deferred) -> None:
        try:
            reply = await deferred()
        except Exception as error:
            reply = self._failure(error)
        self.connection.send(reply)
        self._is_waiting = False
        self.connection.resume_soon()

    def _failure(self, error: Exception) -> Reply:
        self.service.stats["total_error_replies"] += 1
        if isinstance(error, CommandError):
            return Failure(str(error))
        log.exception("Internal error in the command '%s'.", self.last_command)
        return Failure("ERR internal error; the sentinel's log has the details")

    def _admit(self, entry: Command, args: list[str]) -> None:
        if entry.is_open_to_strangers:
            pass
        elif self.is_stranger:
            raise CommandError("NOAUTH Authentication required.")
        elif not self.user.unrestricted and (denial := self.user.denial(permission_needed(entry, args))):
            self.record_refusal(denial.reason, denial.subject, self.user.name)
            raise CommandError(f"NOPERM {denial.explain(self.user.name)}")
        is_restricted = self in self.clients.subscribers and not self.connection.out.resp3
        if is_restricted and entry.name not in _WHILE_SUBSCRIBED:
            raise CommandError(
                f"ERR Can't execute '{entry.name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / "
                "RESET are allowed in this context"
            )


def permission_needed(entry: Command, args: list[str]) -> Request:
    words = [to_bytes(word) for word in args]
    channels = {"publish": words[:1], "subscribe": words, "psubscribe": words}.get(entry.name, [])
    return Request(entry.name, b"".join(words[:1]), (), channels, entry.name == "psubscribe")
