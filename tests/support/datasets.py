"""Data of every type and size class, written through commands, and ways to compare what comes back."""

import random
import shutil

from tests.support.resp import Error
from tests.support.waiting import wait_for

DEBUG = ("--enable-debug-command", "yes")
AOF = ("--appendonly", "yes")
FAR_FUTURE_MS = 32_503_680_000_000
LIBRARY = "#!lua name=sample\nredis.register_function('answer', function() return 42 end)"


def writes(size):
    """Scores are halves, which Redis 7.0 spells in its digest as later versions do."""
    numbers = range(size)
    words = [f"word {number}" for number in numbers]
    yield from [
        ("FUNCTION", "LOAD", LIBRARY),
        ("MSET", "empty", "", "number", -12345, b"\xff\r\n\0", b"\xfe\0", "repeats", "abc" * size),
        ("SET", "noise", random.Random(1).randbytes(size * 10)),
        ("SET", "expiring", "soon", "PXAT", FAR_FUTURE_MS),
        ("SETBIT", "bits", 100, 1),
        ("PFADD", "counter", *words),
        ("RPUSH", "small list", "a", 1, ""),
        ("RPUSH", "list", *words, *numbers, "x" * size * 10),
        ("SADD", "integers", -1, 70_000, 2**40),
        ("SADD", "small set", "a", 1),
        ("SADD", "set", *words),
        ("HSET", "small hash", "a", 1, "b", ""),
        ("HSET", "hash", *(item for pair in enumerate(words) for item in pair)),
        ("PEXPIREAT", "hash", FAR_FUTURE_MS),
        ("ZADD", "small zset", "-inf", "low", 1.5, "middle", "inf", "high"),
        ("ZADD", "zset", *(item for number in numbers for item in (number / 2 - 9, words[number]))),
    ]
    for number in range(size // 8):
        yield "XADD", "stream", f"{number // 3 + 1}-{number % 3}", "n" if number % 7 else "other", number
    yield from [
        ("XDEL", "stream", "2-1"),
        ("XGROUP", "CREATE", "stream", "group", "0"),
        ("XREADGROUP", "GROUP", "group", "reader", "COUNT", 3, "STREAMS", "stream", ">"),
        ("XACK", "stream", "group", "1-1"),
        ("XGROUP", "CREATECONSUMER", "stream", "group", "idle"),
        ("XGROUP", "CREATE", "empty stream", "group", "$", "MKSTREAM"),
        ("SELECT", 9),
        ("MULTI",),
        ("SET", "elsewhere", 1),
        ("INCR", "elsewhere"),
        ("EXEC",),
    ]


def fill(server, size=1500):
    with server.connect() as client:
        for command in writes(size):
            reply = client(*command)
            assert not isinstance(reply, Error), (command[:2], reply)


def contents(server):
    """The digest, and what the digest leaves out."""
    with server.connect() as client:
        pending = [(entry[0], entry[1], entry[3]) for entry in client("XPENDING stream group - + 10")]
        return {
            "digest": client("DEBUG DIGEST"),
            "deadlines": [client("PEXPIRETIME", key) for key in ("expiring", "hash", "set")],
            "pending": pending,
            "group": client("XINFO GROUPS stream")[0][:8],
            "function": client("FCALL answer 0"),
        }


def persistence(server, field):
    return server.info("persistence")[field]


def wait_for_children(server):
    idle = dict.fromkeys(("rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"), "0")
    # From one INFO: between two, a rewrite can pass from scheduled to running and be seen as neither.
    wait_for(lambda: idle.items() <= server.info("persistence").items(), "saving to end")


def restart(server, *arguments):
    server.kill()
    return server.start(*arguments)


def refusal(server, *arguments):
    """Start a node that must not come up, and return its log."""
    server.start(*arguments, ready=False)
    assert server.process.wait(40) == 1
    return server.log()


def copy_data(source_folder, server):
    shutil.copytree(source_folder, server.folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.log"))


def last_increment(server):
    folder = server.folder / "appendonlydir"
    return folder / (folder / "appendonly.aof.manifest").read_text().splitlines()[-1].split()[1]
