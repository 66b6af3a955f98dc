"""Takes a client's requests from its parser to their handlers, and the replies back."""

from time import monotonic
from typing import Final

from librt.time import time
from mypy_extensions import mypyc_attr

from slotwise_kit.process.log import VERBOSE, log
from slotwise_kit.resp.replies import NO_REPLY, Reply
from slotwise_kit.resp.requests import ProtocolError
from slotwise_kit.server.admission import is_http, subscriber_refusal, unknown_command
from slotwise_kit.server.arguments import wrong_arity
from slotwise_kit.server.call import BaseCall
from slotwise_kit.server.client import ClientT, RequestRunner
from slotwise_kit.server.command import Command
from slotwise_kit.server.refusal import Reason, Refusal
from slotwise_kit.server.server import Server

# A pipeline gives way to other clients once it has had this much time.
_TIME_PER_TURN_S: Final = 0.005
_UNCHECKED_OUTPUT_BYTES: Final = 64 * 1024


@mypyc_attr(allow_interpreted_subclasses=True)
class BaseDispatcher(RequestRunner[ClientT]):
    """Whole as it is. A program overrides `run` to wrap its handlers, or `serve_next` to add checks."""

    def __init__(self, server: Server[ClientT]) -> None:
        self.server = server
        self.clock_s = time()  # Read once for each command: the end of one is the start of the next.
        server.runner = self

    def serve(self, client: ClientT) -> None:
        client.last_active_s = monotonic()
        self.clock_s = time()
        self.serve_turn(client)

    def serve_turn(self, client: ClientT) -> None:
        connection = client.connection
        began_s = self.clock_s
        try:
            while self.serve_next(client):
                if connection.output_bytes() > _UNCHECKED_OUTPUT_BYTES:
                    client.output_grew()
                if abs(self.clock_s - began_s) > _TIME_PER_TURN_S:
                    connection.resume_soon()
                    break
        except ProtocolError as error:
            log.log(
                VERBOSE, "Protocol error (%s) from client id=%d addr=%s", error, client.id, client.address()
            )
            client.reply(self.server.failure(f"ERR Protocol error: {error}"))
            connection.closing = True
        connection.flush_soon()

    def serve_next(self, client: ClientT) -> bool:
        """Run a client's next request, or return False if none can run now. Raises ProtocolError."""
        args = None if client.awaits_reply or client.connection.closing else client.parser.next()
        if args is None:
            return False
        self.server.current_client = client
        try:
            client.reply(self.admit_and_run(client, args))
        finally:
            self.server.current_client = None
        client.send_later_pushes()
        return True

    def admit_and_run(self, client: ClientT, args: list[bytes]) -> Reply:
        command = client.last_command = self.server.lookup(args)
        if command is None or not command.accepts(len(args)):
            return self.reject_malformed(client, command, args)
        problem = self.server.access.refusal(client, command, args) or subscriber_refusal(client, command)
        return self.run(client, command, args) if problem is None else self.reject(client, command, problem)

    def run(self, client: ClientT, command: Command, args: list[bytes]) -> Reply:
        """Run a command that has been admitted. Errors are returned."""
        self.server.stats.commands += 1
        try:
            return command.handler(BaseCall(self.server, client, command), args)
        except Exception as error:
            return self.server.failure_of(command, error)
        finally:
            self.clock_s = time()

    def reject(self, client: ClientT, command: Command | None, problem: Refusal) -> Reply:
        if command is not None:
            command.rejected_calls += 1
        return self.server.failure(problem.message)

    def reject_malformed(self, client: ClientT, command: Command | None, args: list[bytes]) -> Reply:
        """For a request that names no command, or has the wrong number of arguments."""
        if command is not None:
            return self.reject(client, command, Refusal(Reason.MALFORMED, str(wrong_arity(command))))
        if is_http(args):
            log.warning("Closed a connection from %s that spoke HTTP: a possible attack.", client.address())
            client.connection.closing = True
            return NO_REPLY
        return self.reject(client, None, unknown_command(self.server.offered_commands, args))
