"""Rebuilds a node's data from its AOF."""

from typing import Final

from node.core.node import Node
from node.persistence.aof.folder import AofFolder
from node.persistence.aof.part_file import PartFile, trim
from node.persistence.aof.scanner import CommandScanner
from node.persistence.errors import BadFormatError, CorruptDataError, excerpt
from node.persistence.functions import replace_functions
from node.persistence.loading import Loading, Steps
from node.persistence.snapshot import paced
from node.scripting.libraries import Libraries
from slotwise_kit.process.log import log
from slotwise_kit.server.command import RUNS_TRANSACTION, SELECTS_DATABASE, STARTS_TRANSACTION, Command

COMMANDS_PER_STEP: Final = 128
MAX_LOGGED_FAILURES: Final = 10


class Replay:
    """Calls handlers directly: these commands were admitted, counted and replicated when they first ran."""

    def __init__(self, node: Node, libraries: Libraries, loading: Loading, folder: AofFolder) -> None:
        self._node = node
        self._libraries = libraries
        self._loading = loading
        self._folder = folder
        self._client = node.internal_client()
        self._client.trusted = True
        self._transaction: list[tuple[Command, list[bytes], int]] = []
        self._failure_count = 0
        self._path = ""

    def steps(self) -> Steps:
        """Add to the node's data. Raises CorruptDataError or OSError."""
        parts = self._folder.manifest.parts
        self._loading.begin(self._folder.size_bytes())
        for part in parts:
            self._path = self._folder.path_of(part.name)
            try:
                yield from self._file_steps(is_last=part is parts[-1])
            except BadFormatError as error:
                raise CorruptDataError(
                    f"Bad file format reading the append only file {self._path}: {error}. "
                    "`slotwise-check --fix` cuts it there, at the cost of the writes that follow"
                ) from None

    def _file_steps(self, is_last: bool) -> Steps:
        bytes_before = self._loading.loaded_bytes
        self._client.call.db = self._node.keyspace.databases[0]
        with open(self._path, "rb") as file:
            part = PartFile(file)
            if part.starts_with_rdb or self._path.endswith(".rdb"):
                yield from self._rdb_steps(part)
            scanner = part.commands()
            while self._run_some(scanner):
                self._loading.loaded_bytes = bytes_before + scanner.offset
                yield
        self._loading.loaded_bytes = bytes_before + part.size
        if scanner.sound_bytes < part.size:
            self._trim_tail(scanner, part.size, is_last)

    def _rdb_steps(self, part: PartFile) -> Steps:
        loader = self._loading.loader(part.reader, self._node.keyspace)
        try:
            yield from self._loading.steps_of(loader)
            replace_functions(self._libraries, [*self._libraries.sources(), *loader.functions])
        except CorruptDataError as error:
            raise CorruptDataError(f"{self._path}: {error}") from None

    def _run_some(self, scanner: CommandScanner) -> bool:
        """Return whether there may be more."""
        node = self._node
        outer_client, streaming = node.current_client, node.stream.active
        node.refresh_clock()
        node.current_client, node.stream.active, node.keyspace.replaying = self._client, False, True
        try:
            for _ in range(1 if node.config.key_load_delay else COMMANDS_PER_STEP):
                offset = scanner.offset
                args = scanner.next_command()
                if args is None:
                    return False
                self._take(args, offset, scanner.in_transaction)
            paced(None, node.config.key_load_delay)(1)
            return True
        finally:
            node.current_client, node.stream.active, node.keyspace.replaying = outer_client, streaming, False

    def _take(self, args: list[bytes], offset: int, in_transaction: bool) -> None:
        command = self._node.lookup(args, False)
        if command is None or not command.accepts(len(args)):
            problem = "Unknown command" if command is None else "Wrong number of arguments for"
            name = excerpt(args[0])[1:].removesuffix('"')
            raise CorruptDataError(
                f"{problem} '{name}' reading the append only file {self._path} at offset {offset}"
            )
        if command.flags & RUNS_TRANSACTION:
            for queued in self._transaction:
                self._run(*queued)
            self._transaction.clear()
        elif not in_transaction:
            self._run(command, args, offset)
        elif not command.flags & STARTS_TRANSACTION:
            self._transaction.append((command, args, offset))

    def _run(self, command: Command, args: list[bytes], offset: int) -> None:
        call = self._client.call
        call.command = command
        try:
            command.handler(call, args)
        except Exception as error:  # As in dispatch: a fault in one handler must not end the node.
            problem = f"'{command.name}' at offset {offset} of {self._path} failed: {error}"
            # After a failed SELECT, the writes would land in the wrong database.
            if command.flags & SELECTS_DATABASE or self._node.config.propagation_error_behavior == "panic":
                raise CorruptDataError(problem) from None
            self._failure_count += 1
            if self._failure_count <= MAX_LOGGED_FAILURES:
                log.warning("%s", problem)

    def _trim_tail(self, scanner: CommandScanner, size_bytes: int, is_last: bool) -> None:
        problem = (
            f"Unexpected end of file reading the append only file {self._path} "
            f"at offset {scanner.sound_bytes}: {scanner.describe_tail()}"
        )
        if not is_last:
            raise CorruptDataError(f"{problem}, and it is not the last file")
        if not self._node.config.aof_load_truncated:
            raise CorruptDataError(f"{problem}. Run `slotwise-check --fix`, or set aof-load-truncated to yes")
        side_path = trim(self._path, scanner.sound_bytes)
        log.warning(
            "%s. Moved the last %d bytes to %s.", problem, size_bytes - scanner.sound_bytes, side_path
        )
