"""A user: whether and how it may log in, and what it may do then. Redis: `ACLSetUser` in acl.c."""

import hashlib
import hmac
import re
from collections.abc import Iterator, Sequence
from typing import Final, NamedTuple

from slotwise_kit.acl.selector import SYNTAX_PROBLEM, Catalogue, RuleError, Selector
from slotwise_kit.resp.replies import Members, Reply, fields
from slotwise_kit.resp.words import to_text

_HASH: Final = rb"[0-9a-f]{64}"
_PAYLOAD_FLAGS: Final = (b"sanitize-payload", b"skip-sanitize-payload")


class Request(NamedTuple):
    """What a command needs permission for."""

    command: str
    first_argument: bytes = b""
    keys: Sequence[tuple[bytes, int]] = ()
    """Each key, with whether it is to be read or written; see `selector.READ`."""
    channels: Sequence[bytes] = ()
    channels_are_patterns: bool = False


class Denial(NamedTuple):
    """Why a request is refused. `progress` counts the checks that it passed first."""

    progress: int
    reason: str
    """`command`, `key`, `channel` or `auth`."""
    subject: bytes

    def explain(self, user_name: bytes, *, names_subject: bool = False) -> str:
        """Keys and channels are named only on request, as an error may travel further than they should."""
        if self.reason != "command" and not names_subject:
            return f"No permissions to access a {self.reason}"
        verb = "run" if self.reason == "command" else "access"
        subject = to_text(self.subject)
        return f"User {to_text(user_name)} has no permissions to {verb} the '{subject}' {self.reason}"


class User:
    """Starts switched off, with no password and no permissions. Clients hold on to the object."""

    def __init__(self, name: bytes, catalogue: Catalogue, all_channels: bool = False) -> None:
        self.name = name
        self.enabled = False
        self.needs_no_password = False
        self.unrestricted = False
        """Whether every request is allowed, so that none need be checked."""
        self._catalogue = catalogue
        self._password_hashes: list[bytes] = []
        self._payload_flag: bytes = _PAYLOAD_FLAGS[0]  # Only remembered: every payload is checked here.
        self.selectors = [Selector(catalogue, all_channels)]

    def become(self, other: "User") -> None:
        """Take on a copy of another user's state, keeping this one's name and clients."""
        self.enabled = other.enabled
        self.needs_no_password = other.needs_no_password
        self.unrestricted = other.unrestricted
        self._password_hashes = list(other._password_hashes)
        self._payload_flag = other._payload_flag
        self.selectors = [selector.copy() for selector in other.selectors]

    def apply(self, rule: bytes, all_channels: bool = False) -> None:
        """Change the user by one rule. `all_channels` is what `acl-pubsub-default` says. Raises RuleError."""
        word = rule.lower()
        if word in (b"on", b"off"):
            self.enabled = word == b"on"
        elif word in (b"nopass", b"resetpass"):
            self.needs_no_password = word == b"nopass"
            self._password_hashes.clear()
        elif word in _PAYLOAD_FLAGS:
            self._payload_flag = word
        elif word == b"reset":
            self.become(User(self.name, self._catalogue, all_channels))
        elif word == b"clearselectors":
            del self.selectors[1:]
        elif holds_password(rule):
            self._change_passwords(rule[:1], rule[1:])
        elif rule.startswith(b"(") and rule.endswith(b")"):
            self._add_selector(rule[1:-1].split(), all_channels)
        elif rule:
            self.selectors[0].apply(rule)
        self.unrestricted = any(selector.allows_everything() for selector in self.selectors)

    def accepts(self, password: bytes) -> bool:
        offered = _hash(password)
        matches = [hmac.compare_digest(offered, known) for known in self._password_hashes]
        return self.enabled and (self.needs_no_password or any(matches))

    def denial(self, request: Request) -> Denial | None:
        """None if some selector allows the whole request, or else the refusal that got furthest."""
        furthest = None
        for selector in self.selectors:
            denial = _denial(selector, request)
            if denial is None:
                return None
            if furthest is None or denial.progress > furthest.progress:
                furthest = denial
        return furthest

    def may_read_any_key(self, request: Request) -> bool:
        """Whether a request may go on to keys that it does not name, as SORT's BY and GET do."""
        return any(each.allows_reading_any_key() and not _denial(each, request) for each in self.selectors)

    def may_use_channel(self, channel: bytes, is_pattern: bool) -> bool:
        return any(selector.allows_channel(channel, is_pattern) for selector in self.selectors)

    def declaration(self) -> bytes:
        """The line of ACL LIST and of the ACL file. None of its words holds white space."""
        root, *others = self.selectors
        words = [b"user", self.name, *self._flags(), *(b"#" + known for known in self._password_hashes)]
        return b" ".join([*words, *root.rules(), *(b"(%b)" % b" ".join(each.rules()) for each in others)])

    def describe(self) -> Reply:
        """The reply of ACL GETUSER."""
        root, *others = self.selectors
        return fields(
            {
                "flags": Members(self._flags()),
                "passwords": list(self._password_hashes),
                **_permissions(root),
                "selectors": [fields(_permissions(selector)) for selector in others],
            }
        )

    def _flags(self) -> list[bytes]:
        no_password = [b"nopass"] if self.needs_no_password else []
        return [b"on" if self.enabled else b"off", *no_password, self._payload_flag]

    def _change_passwords(self, sign: bytes, secret: bytes) -> None:
        digest = _hash(secret) if sign in b"><" else secret
        if not re.fullmatch(_HASH, digest):
            raise RuleError(
                "The password hash must be exactly 64 characters and contain only lowercase hexadecimal "
                "characters"
            )
        if sign in b">#":
            self.needs_no_password = False
            if digest not in self._password_hashes:
                self._password_hashes.append(digest)
        elif digest in self._password_hashes:
            self._password_hashes.remove(digest)
        else:
            raise RuleError("The password you are trying to remove from the user does not exist")

    def _add_selector(self, rules: list[bytes], all_channels: bool) -> None:
        selector = Selector(self._catalogue, all_channels)
        for rule in rules:
            # Once saved, such a rule would close its selector early.
            if rule.endswith(b")"):
                raise RuleError(SYNTAX_PROBLEM)
            selector.apply(rule)
        self.selectors.append(selector)


def holds_password(rule: bytes) -> bool:
    return rule.startswith((b">", b"<", b"#", b"!"))


def join_selectors(words: Sequence[bytes]) -> Iterator[bytes]:
    """The rules in a list of words, where a selector may be spread over several. Raises RuleError."""
    pending: list[bytes] = []
    for word in words:
        if not pending and not word.startswith(b"("):
            yield word
            continue
        pending.append(word)
        if word.endswith(b")"):
            yield b" ".join(pending)
            pending = []
    if pending:
        raise RuleError(f"Unmatched parenthesis in acl selector starting at '{to_text(pending[0])}'.")


def _hash(password: bytes) -> bytes:
    return hashlib.sha256(password).hexdigest().encode()


def _denial(selector: Selector, request: Request) -> Denial | None:
    if not selector.allows_command(request.command, request.first_argument):
        return Denial(0, "command", request.command.encode())
    for passed, (key, needs) in enumerate(request.keys, 1):
        if not selector.allows_key(key, needs):
            return Denial(passed, "key", key)
    for passed, channel in enumerate(request.channels, 1 + len(request.keys)):
        if not selector.allows_channel(channel, request.channels_are_patterns):
            return Denial(passed, "channel", channel)
    return None


def _permissions(selector: Selector) -> dict[str, Reply]:
    return {
        "commands": b" ".join(selector.command_rules()),
        "keys": b" ".join(selector.key_rules()),
        "channels": b" ".join(selector.channel_rules()),
    }
