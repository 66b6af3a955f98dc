"""What must hold for any bytes at all. Hypothesis checks it in the tests, and atheris in `run.py`."""

from node.config.loader import NodeLoader
from slotwise_kit.acl.users import Users
from slotwise_kit.config.syntax import ConfigError, format_line, parse_config
from slotwise_kit.resp.requests import ProtocolError, RequestParser, pack_command
from tests.support.acl import CATALOGUE

# An empty argument takes six bytes to send and about fifty to hold.
MAX_MEMORY_PER_BYTE = 10


def parse_requests(data, piece_bytes):
    """The requests in a stream that arrives in pieces, and whether it ends in a protocol error."""
    parser = RequestParser()
    requests = []
    for start in range(0, len(data), piece_bytes):
        parser.feed(data[start : start + piece_bytes])
        try:
            requests.extend(iter(parser.next, None))
        except ProtocolError:
            return requests, True
        assert parser.buffered_bytes() <= MAX_MEMORY_PER_BYTE * len(data)
    return requests, False


def check_requests(data):
    """Requests do not depend on how the bytes are cut, and are the same once packed again."""
    whole = parse_requests(data, len(data) or 1)
    assert parse_requests(data, 1) == whole
    assert parse_requests(data, 7) == whole
    requests, _ = whole
    assert parse_requests(b"".join(map(pack_command, requests)), 4096) == (requests, False)


def check_config(data):
    """A file is refused with ConfigError, or gives settings and users that load back the same."""
    try:
        config, users = _load(data)
    except ConfigError:
        return
    lines = [
        (directive.name, *words)
        for directive in config.directives
        if config.value_of(directive) != directive.default
        for words in directive.file_lines(config.value_of(directive))
    ]
    again, users_again = _load("\n".join(map(format_line, [*lines, *users.config_words()])).encode())
    for directive in config.directives:
        assert again.value_of(directive) == config.value_of(directive), directive.name
    assert users_again.file_content() == users.file_content()
    users_again.declare(parse_config(users.file_content(), "users.acl", quoting=False))
    assert users_again.file_content() == users.file_content()


def _load(data):
    loader = NodeLoader()
    # Random input must not get to read this machine's files.
    loader.apply(line for line in parse_config(data, "fuzz.conf") if line.name != "include")
    users = Users(CATALOGUE)
    users.declare(loader.config.user_lines)
    return loader.config, users
