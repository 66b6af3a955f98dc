"""Readers of arguments and errors that every program's commands share, in Redis's words."""

from typing import Final

from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.command import Command

SYNTAX_ERROR: Final = "ERR syntax error"
NOT_AN_INTEGER: Final = "ERR value is not an integer or out of range"


def integer(text: bytes, error: str = NOT_AN_INTEGER) -> int:
    number = parse_int(text)
    if number is None:
        raise CommandError(error)
    return number


def integer_between(text: bytes, low: int, high: int, error: str = "") -> int:
    """`error`, if given, is also the answer to what is no integer at all."""
    number = integer(text, error or NOT_AN_INTEGER)
    if not low <= number <= high:
        raise CommandError(error or f"ERR value is out of range, value must between {low} and {high}")
    return number


def either(word: bytes, yes: bytes, no: bytes, error: str = SYNTAX_ERROR) -> bool:
    """Whether a word that must be one of two is the first."""
    if word.lower() not in (yes, no):
        raise CommandError(error)
    return word.lower() == yes


def wrong_arity(command: Command) -> CommandError:
    return CommandError(f"ERR wrong number of arguments for '{command.name}' command")


def subcommand_syntax_error(args: list[bytes]) -> CommandError:
    name, subcommand = to_text(args[0]).upper(), to_text(args[1])
    return CommandError(
        f"ERR unknown subcommand or wrong number of arguments for '{subcommand}'. Try {name} HELP."
    )
