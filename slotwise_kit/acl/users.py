"""All users of one process, and the files that declare them. Redis: `ACLLoadFromFile` in acl.c."""

import os
import re
from collections.abc import Sequence
from typing import Final

from slotwise_kit.acl.selector import CATEGORIES, Catalogue, RuleError
from slotwise_kit.acl.user import User, join_selectors
from slotwise_kit.config.syntax import Line, parse_config, read_file_bytes
from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.resp.words import to_bytes, to_text

DEFAULT_NAME: Final = b"default"
MAX_GENERATED_BITS: Final = 4096
_DEFAULT_RULES: Final = (b"on", b"nopass", b"~*", b"&*", b"+@all")
_BAD_NAME: Final = "Usernames can't contain spaces or null characters"


class Users:
    """Every change is made in full or not at all."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self.all_channels = False
        """Whether new users and selectors start with every channel: `acl-pubsub-default`."""
        self.default = self._stock_default()
        self.by_name = {DEFAULT_NAME: self.default}

    def in_order(self) -> list[User]:
        return [self.by_name[name] for name in sorted(self.by_name)]

    def authenticate(self, name: bytes, password: bytes) -> User | None:
        user = self.by_name.get(name)
        return user if user is not None and user.accepts(password) else None

    def require_password(self, password: str) -> None:
        """Apply `requirepass`: the default user's only password, or none if it is empty."""
        self.default.apply(b"resetpass")
        self.default.apply(b">" + to_bytes(password) if password else b"nopass")

    def set_user(self, name: bytes, words: Sequence[bytes]) -> User:
        """ACL SETUSER. Raises CommandError."""
        if not _is_valid_name(name):
            raise CommandError(f"ERR {_BAD_NAME}")
        draft = User(name, self.catalogue, self.all_channels)
        if name in self.by_name:
            draft.become(self.by_name[name])
        try:
            rules = list(join_selectors(words))
        except RuleError as error:
            raise CommandError(f"ERR {error}") from None
        for rule in rules:
            try:
                draft.apply(rule, self.all_channels)
            except RuleError as error:
                raise CommandError(f"ERR Error in ACL SETUSER modifier '{to_text(rule)}': {error}") from None
        return self._adopt(draft)

    def delete(self, names: Sequence[bytes]) -> list[User]:
        """ACL DELUSER. Returns the users that existed, whose clients must be closed. Raises CommandError."""
        if DEFAULT_NAME in names:
            raise CommandError("ERR The 'default' user cannot be removed")
        return [self.by_name.pop(name) for name in names if name in self.by_name]

    def declare(self, lines: Sequence[Line]) -> None:
        """Apply the `user` lines of a config file. Raises ConfigError."""
        for draft in self._read(lines).values():
            self._adopt(draft)

    def load_file(self, path: str) -> list[User]:
        """Replace all users by those of an ACL file. Raises ConfigError.

        Returns the former users but the default one, whose clients must be closed.
        """
        drafts = self._read(parse_config(read_file_bytes(path), path, quoting=False))
        former = self.delete([name for name in self.by_name if name != DEFAULT_NAME])
        for draft in {DEFAULT_NAME: self._stock_default(), **drafts}.values():
            self._adopt(draft)
        return former

    def file_content(self) -> bytes:
        """What ACL SAVE writes."""
        return b"".join(user.declaration() + b"\n" for user in self.in_order())

    def config_words(self) -> list[list[str]]:
        """The words of each `user` line that a rewritten config file needs."""
        return [[to_text(word) for word in user.declaration().split(b" ")] for user in self.in_order()]

    def commands_in(self, category: bytes) -> list[str]:
        """ACL CAT of one category. Raises CommandError."""
        name = to_text(category).lower()
        if name not in CATEGORIES:
            raise CommandError(f"ERR Unknown category '{to_text(category[:128])}'")
        return [command for command, categories in self.catalogue.items() if name in categories]

    def _stock_default(self) -> User:
        user = User(DEFAULT_NAME, self.catalogue)
        for rule in _DEFAULT_RULES:
            user.apply(rule)
        return user

    def _adopt(self, draft: User) -> User:
        user = self.by_name.setdefault(draft.name, draft)
        user.become(draft)
        return user

    def _read(self, lines: Sequence[Line]) -> dict[bytes, User]:
        """A file may declare a user once. A later file, as after an `include`, overrides an earlier one."""
        drafts: dict[bytes, User] = {}
        seen: set[tuple[str, bytes]] = set()
        for line in lines:
            draft = self._read_line(line)
            if (line.source, draft.name) in seen:
                raise line.error(f"Duplicate user '{line.values[0]}' found; a user can be declared only once")
            seen.add((line.source, draft.name))
            drafts[draft.name] = draft
        return drafts

    def _read_line(self, line: Line) -> User:
        """Errors go to the log, so they count rules rather than quote what may be a mistyped password."""
        if line.name != "user" or not line.values:
            raise line.without_values().error(
                "a line should start with user keyword followed by the username"
            )
        name, *words = map(to_bytes, line.values)
        if not _is_valid_name(name):
            raise line.error(_BAD_NAME)
        draft = User(name, self.catalogue, self.all_channels)
        applied = 0
        try:
            for rule in join_selectors(words):
                draft.apply(rule, self.all_channels)
                applied += 1
        except RuleError as error:
            raise line.error(f"Error in user declaration, at rule {applied + 1}: {error}") from None
        return draft


def generate_password(arguments: Sequence[bytes]) -> str:
    """ACL GENPASS: as many random hexadecimal digits as hold the bits asked for. Raises CommandError."""
    bits = parse_int(arguments[0]) if arguments else 256
    if bits is None:
        raise CommandError("ERR value is not an integer or out of range")
    if not 0 < bits <= MAX_GENERATED_BITS:
        raise CommandError(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number "
            f"up to {MAX_GENERATED_BITS}"
        )
    digits = (bits + 3) // 4
    return os.urandom(digits).hex()[:digits]


def _is_valid_name(name: bytes) -> bool:
    # An empty name would leave no word in a saved file, so the first rule would be read as the name.
    return re.fullmatch(rb"[^\s\0]+", name) is not None
