"""`shell`: a prompt for commands, for those without redis-cli."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from cluster_admin.cli.options import nodes_argument, with_session
from cluster_admin.cli.output import Output
from cluster_admin.cli.replies import format_reply
from cluster_admin.cli.session import Session
from cluster_admin.errors import AdminError
from cluster_admin.remote.conversation import STREAMING, Conversation
from slotwise_kit.addresses import Address
from slotwise_kit.net.link import ReplyError
from slotwise_kit.resp.words import split_words, to_bytes, to_text

HISTORY_VARIABLE = "SLOTWISE_HISTORY"
HISTORY_LINES = 1000
_SECRET = re.compile(
    r"\b(auth2?|setuser|requirepass|masterauth|auth-pass|sentinel-pass|file-pass)\b", re.IGNORECASE
)


@click.command()
@nodes_argument
@with_session
async def shell(session: Session) -> bool:
    """Type commands, with history and Tab completion. Redirects are followed.

    Works with a single node too. Lines piped in are run in turn, and any error makes the exit status 1.
    """
    if session.output.as_json:
        raise click.UsageError("shell prints for people; use `call --json`")
    conversation = Conversation(session.peers, await _addresses(session))
    if not sys.stdin.isatty():
        return all([await _run_line(conversation, line, session.output) for line in _lines(iter(sys.stdin))])
    names = await conversation.send([b"COMMAND", b"LIST"])
    with _line_editing([to_text(name) for name in names] if isinstance(names, list) else []):
        for line in _lines(_prompts(conversation)):
            try:
                await _run_line(conversation, line, session.output)
            except AdminError as error:
                session.output.fail(error)
            except KeyboardInterrupt:
                session.peers.node(conversation.address).close()
                session.output.say("")
    return True


def complete(names: Sequence[str], before: str, start: str) -> list[str]:
    """The commands, or subcommands, that can follow the words `before` and begin with `start`."""
    prefix = "".join(f"{word}|" for word in before.lower().split())
    words = {
        name.removeprefix(prefix).partition("|")[0]
        for name in names
        if name.startswith(prefix + start.lower())
    }
    return sorted((word if start.islower() else word.upper()) + " " for word in words)


async def _addresses(session: Session) -> list[Address]:
    """The nodes to talk to: those that were named, then the rest of their cluster, if it is one."""
    named = session.location.nodes
    try:
        live = [member.address for member in (await session.survey()).live]
    except AdminError:
        return named
    return sorted(live, key=lambda address: address not in named)


async def _run_line(conversation: Conversation, line: str, output: Output) -> bool:
    try:
        words = split_words(to_bytes(line))
    except ValueError as error:
        output.say(f"(error) {error}", "red")
        return False
    is_queued = conversation.queued is not None
    reply = await conversation.send(words)
    failed = isinstance(reply, ReplyError)
    output.say(format_reply(reply), "red" if failed else "")
    if words[0].upper() in STREAMING and not failed and not is_queued:
        async with contextlib.aclosing(conversation.messages()) as messages:
            async for message in messages:
                output.say(format_reply(message))
    return not failed


def _lines(source: Iterator[str]) -> Iterator[str]:
    for line in map(str.strip, source):
        if line.lower() in ("quit", "exit"):
            return
        if line:
            yield line


def _prompts(conversation: Conversation) -> Iterator[str]:
    while True:
        try:
            yield input(f"{conversation.address}{'' if conversation.queued is None else '(TX)'}> ")
        except KeyboardInterrupt:
            print()
        except EOFError:
            print()
            return


@contextlib.contextmanager
def _line_editing(names: Sequence[str]) -> Iterator[None]:
    """Completion, and a history file that only its owner can read and that gets no passwords."""
    try:
        import readline
    except ImportError:
        yield
        return

    def completer(start: str, index: int) -> str | None:
        choices = complete(names, readline.get_line_buffer()[: readline.get_begidx()], start)
        return choices[index] if index < len(choices) else None

    readline.set_completer(completer)
    readline.set_completer_delims(" ")
    readline.parse_and_bind(
        "bind ^I rl_complete" if "libedit" in (readline.__doc__ or "") else "tab: complete"
    )
    readline.set_history_length(HISTORY_LINES)
    history = Path(os.environ.get(HISTORY_VARIABLE) or "~/.slotwise_history").expanduser()
    with contextlib.suppress(OSError):
        history.touch(mode=0o600)
        readline.read_history_file(history)
    try:
        yield
    finally:
        for position in reversed(range(readline.get_current_history_length())):
            if _SECRET.search(readline.get_history_item(position + 1) or ""):
                readline.remove_history_item(position)
        with contextlib.suppress(OSError):
            readline.write_history_file(history)
