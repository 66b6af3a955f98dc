"""One set of command, key and channel permissions. A user has several. Redis: `ACLSetSelector` in acl.c."""

import re
from collections.abc import Collection, Mapping
from typing import Final

from slotwise_kit.resp.glob import glob_match

Catalogue = Mapping[str, Collection[str]]
"""The ACL categories of each command, by its name in lower case: `get`, `client` and `client|list`."""

CATEGORIES: Final = (
    *("keyspace", "read", "write", "set", "sortedset", "list", "hash", "string", "bitmap", "hyperloglog"),
    *("geo", "stream", "pubsub", "admin", "fast", "slow", "blocking", "dangerous", "connection"),
    *("transaction", "scripting"),
)

# What a command needs of a key. One that needs neither, such as EXISTS, needs some pattern to match.
READ: Final = 1
WRITE: Final = 2
READ_WRITE: Final = READ | WRITE

_KEY_PREFIXES: Final = {READ: b"%R~", WRITE: b"%W~", READ_WRITE: b"~"}
_KEY_RULE: Final = rb"(?:%([RWrw]+))?~([^\s\0]*)"
_CHANNEL_RULE: Final = rb"&([^\s\0]*)"
_SHORTHANDS: Final = {
    b"allkeys": b"~*",
    b"allchannels": b"&*",
    b"allcommands": b"+@all",
    b"nocommands": b"-@all",
}
_UNKNOWN_NAME: Final = "Unknown command or category name in ACL"
SYNTAX_PROBLEM: Final = "Syntax error"


class RuleError(Exception):
    """A rule is malformed, or cannot be applied."""


class Selector:
    """Starts with no permissions, or with all channels only."""

    def __init__(self, catalogue: Catalogue, all_channels: bool = False) -> None:
        self._catalogue = catalogue
        self.all_keys = False
        self.all_channels = all_channels
        self._starts_with_all_commands = False
        self._key_patterns: dict[bytes, int] = {}
        self._channel_patterns: list[bytes] = []
        # In the order given. The last rule that names a command decides, so a repeated one moves to the end.
        self._command_rules: dict[str, bool] = {}
        self._verdicts: dict[str, bool] = {}

    def copy(self) -> "Selector":
        twin = Selector(self._catalogue, self.all_channels)
        twin.all_keys = self.all_keys
        twin._starts_with_all_commands = self._starts_with_all_commands
        twin._key_patterns = dict(self._key_patterns)
        twin._channel_patterns = list(self._channel_patterns)
        twin._command_rules = dict(self._command_rules)
        return twin

    def apply(self, rule: bytes) -> None:
        """Change the permissions by one rule. Raises RuleError."""
        lowered = rule.lower()
        rule = _SHORTHANDS.get(lowered, rule)
        if lowered == b"resetkeys":
            self.all_keys = False
            self._key_patterns.clear()
        elif lowered == b"resetchannels":
            self.all_channels = False
            self._channel_patterns.clear()
        elif rule.startswith((b"~", b"%")):
            self._add_key_pattern(rule)
        elif rule.startswith(b"&"):
            self._add_channel_pattern(rule)
        elif rule.startswith((b"+", b"-")):
            self._add_command_rule(rule[1:].lower().decode("latin-1"), rule.startswith(b"+"))
        else:
            raise RuleError(SYNTAX_PROBLEM)

    def allows_everything(self) -> bool:
        has_all_commands = self._starts_with_all_commands and all(self._command_rules.values())
        return has_all_commands and self.all_keys and self.all_channels

    def allows_command(self, name: str, first_argument: bytes = b"") -> bool:
        verdict = self._verdicts.get(name)
        if verdict is None:
            verdict = self._verdicts[name] = self._judge(name, name)
        if verdict or not first_argument or "|" in name:
            return verdict
        narrow_name = f"{name}|{first_argument.lower().decode('latin-1')}"
        return narrow_name in self._command_rules and self._judge(name, narrow_name)

    def allows_key(self, key: bytes, needs: int) -> bool:
        if self.all_keys:
            return True
        for pattern, grants in self._key_patterns.items():
            if grants & needs == needs and glob_match(pattern, key):
                return True
        return False

    def allows_reading_any_key(self) -> bool:
        return self.all_keys or bool(self._key_patterns.get(b"*", 0) & READ)

    def allows_channel(self, channel: bytes, is_pattern: bool) -> bool:
        """A pattern that a client subscribes to must be one of the selector's own, letter for letter."""
        if self.all_channels:
            return True
        if is_pattern:
            return channel in self._channel_patterns
        return any(glob_match(pattern, channel) for pattern in self._channel_patterns)

    def key_rules(self) -> list[bytes]:
        if self.all_keys:
            return [b"~*"]
        return [_KEY_PREFIXES[grants] + pattern for pattern, grants in self._key_patterns.items()]

    def channel_rules(self) -> list[bytes]:
        return [b"&*"] if self.all_channels else [b"&" + pattern for pattern in self._channel_patterns]

    def command_rules(self) -> list[bytes]:
        rules = {"@all": self._starts_with_all_commands, **self._command_rules}
        return [(b"+" if allowed else b"-") + name.encode("latin-1") for name, allowed in rules.items()]

    def rules(self) -> list[bytes]:
        """Rules that rebuild this selector, whatever `acl-pubsub-default` says then."""
        reset = [] if self.all_channels else [b"resetchannels"]
        return self.key_rules() + reset + self.channel_rules() + self.command_rules()

    def _judge(self, name: str, narrow_name: str) -> bool:
        container = name.partition("|")[0]
        categories = self._catalogue.get(name, ())
        verdict = self._starts_with_all_commands
        for target, allowed in self._command_rules.items():
            if target in (name, narrow_name, container) or (target[0] == "@" and target[1:] in categories):
                verdict = allowed
        return verdict

    def _add_key_pattern(self, rule: bytes) -> None:
        if rule == b"~*":
            self.all_keys = True
            self._key_patterns.clear()
            return
        if self.all_keys:
            raise RuleError(_redundant_pattern("allkeys", "resetkeys", "patterns"))
        match = re.fullmatch(_KEY_RULE, rule)
        if match is None:
            raise RuleError(SYNTAX_PROBLEM)
        letters, pattern = (match[1] or b"RW").upper(), match[2]
        grants = (READ if b"R" in letters else 0) | (WRITE if b"W" in letters else 0)
        grants |= self._key_patterns.get(pattern, 0)
        if pattern == b"*" and grants == READ_WRITE:
            # This is written back as `~*`, after which no other pattern would load.
            self._add_key_pattern(b"~*")
        else:
            self._key_patterns[pattern] = grants

    def _add_channel_pattern(self, rule: bytes) -> None:
        if rule == b"&*":
            self.all_channels = True
            self._channel_patterns.clear()
        elif self.all_channels:
            raise RuleError(_redundant_pattern("allchannels", "resetchannels", "channels"))
        elif not re.fullmatch(_CHANNEL_RULE, rule):
            raise RuleError(SYNTAX_PROBLEM)
        elif rule[1:] not in self._channel_patterns:
            self._channel_patterns.append(rule[1:])

    def _add_command_rule(self, target: str, allowed: bool) -> None:
        self._verdicts.clear()
        if target == "@all":
            self._starts_with_all_commands = allowed
            self._command_rules.clear()
            return
        self._check_target(target, allowed)
        for earlier in list(self._command_rules):
            if earlier == target or earlier.startswith(target + "|"):
                del self._command_rules[earlier]
        self._command_rules[target] = allowed

    def _check_target(self, target: str, allowed: bool) -> None:
        """Accept a category, a command, a subcommand, or a plain command's first argument to allow."""
        if target in self._catalogue or (target.startswith("@") and target[1:] in CATEGORIES):
            return
        name, _, argument = target.rpartition("|")
        if not allowed or name not in self._catalogue:
            raise RuleError(_UNKNOWN_NAME)
        if "|" in name:
            raise RuleError("Allowing first-arg of a subcommand is not supported")
        if not re.fullmatch(r"[^\s\0]+", argument, re.ASCII):
            raise RuleError(SYNTAX_PROBLEM)
        # Redis counts the subcommands of DEBUG as arguments, so files name ones that do not exist here.
        if name != "debug" and any(known.startswith(name + "|") for known in self._catalogue):
            raise RuleError(_UNKNOWN_NAME)


def _redundant_pattern(flag: str, reset: str, things: str) -> str:
    return (
        f"Adding a pattern after the * pattern (or the '{flag}' flag) is not valid and does not have any "
        f"effect. Try '{reset}' to start with an empty list of {things}"
    )
