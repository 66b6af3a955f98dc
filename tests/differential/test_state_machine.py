"""Random sequences of data commands leave Slotwise, its replica and Valkey with the same replies and data.

Set SLOTWISE_SEQUENCES to run more than the few that keep the suite quick.
"""

import os
from random import Random

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from tests.differential.grammar import ALL_KEYS, ANY_KEY, BLOCKING_SYNTAX, KEYS, SYNTAX, draw
from tests.differential.replies import assert_agree, essence
from tests.support.resp import Error, Tagged
from tests.support.waiting import DEADLINE_S, wait_for

SEQUENCES = int(os.environ.get("SLOTWISE_SEQUENCES", "25"))

# Limits so low that values keep changing form.
SETTINGS = [
    *("--hash-max-listpack-entries", 4, "--list-max-listpack-size", 4, "--zset-max-listpack-entries", 4),
    *("--set-max-intset-entries", 4, "--set-max-listpack-entries", 4, "--repl-diskless-sync-delay", 0),
]
READERS = {
    "none": ["EXISTS {}"],
    "string": ["GET {}"],
    "list": ["LRANGE {} 0 -1"],
    "hash": ["HGETALL {}"],
    "set": ["SMEMBERS {}"],
    "zset": ["ZRANGE {} 0 -1 WITHSCORES"],
    "stream": ["XRANGE {} - +", "XPENDING {} ga", "XPENDING {} gb"],
}


def commands_of(*syntaxes):
    """A run of commands of one family, so that they build on each other."""

    def run(syntax, seed):
        rng = Random(seed)
        return [draw(rng, syntax) for _ in range(rng.randint(1, 20))]

    return st.builds(run, st.sampled_from(syntaxes), st.binary(min_size=8, max_size=8))


def contents(client):
    found = {}
    for database in (1, 0):
        client("SELECT", database)
        for key in ALL_KEYS:
            for reader in ["PEXPIRETIME {}", *READERS[client("TYPE", key)]]:
                command = reader.format(key).encode().split()
                found[database, *command] = essence(command, client(*command))
    return found


class SameAsValkey(RuleBasedStateMachine):
    def __init__(self, ours, replica, theirs):
        super().__init__()
        self.ours, self.replica, self.theirs = ours, replica, theirs
        self.send([b"FLUSHALL"])

    def send(self, command):
        self.ours.send(*command)
        self.theirs.send(*command)
        return self.ours.read(), self.theirs.read()

    @rule(commands=commands_of(*SYNTAX.values()))
    def run(self, commands):
        for command in commands:
            assert_agree(command, *self.send(command))

    @rule(commands=commands_of(*SYNTAX.values(), BLOCKING_SYNTAX, BLOCKING_SYNTAX))
    def run_in_a_transaction(self, commands):
        for command in [[b"MULTI"], *commands]:
            ours, theirs = self.send(command)
            assert ours == theirs, command
        ours, theirs = self.send([b"EXEC"])
        if isinstance(theirs, Error):
            assert ours == theirs
            return
        for command, our_reply, their_reply in zip(commands, ours, theirs, strict=True):
            assert_agree(command, our_reply, their_reply)

    @rule(key=st.sampled_from(KEYS["set"]), count=st.integers(0, 5))
    def pop_at_random(self, key, count):
        """Valkey would draw other members, so it is told which went."""
        size, popped = self.theirs("SCARD", key), self.ours("SPOP", key, count)
        if isinstance(size, Error):
            assert popped == size
            return
        members = popped.value if isinstance(popped, Tagged) else popped
        assert len(members) == min(size, count)
        assert not members or self.theirs("SREM", key, *members) == len(members)

    @rule(
        key=st.sampled_from(ANY_KEY),
        line=st.sampled_from(
            ["EXPIRE {} 5000", "SETEX {} 5000 v", "SET {} v PX 5000000", "GETEX {} EX 5000"]
        ),
    )
    def expire_from_now(self, key, line):
        """The two clocks are read at different moments, so Valkey then gets our deadline."""
        command = line.format(key).encode().split()
        assert_agree(command, *self.send(command))
        ours, theirs = self.send(["PEXPIRETIME", key])
        assert ours == pytest.approx(theirs, abs=DEADLINE_S * 1000)
        if ours > 0:
            self.theirs("PEXPIREAT", key, ours)

    def teardown(self):
        self.send([b"DISCARD"])
        data = contents(self.ours)
        assert data == contents(self.theirs)
        assert self.ours("WAIT", 1, DEADLINE_S * 1000) == 1
        assert contents(self.replica) == data


@pytest.fixture(scope="module")
def trio_of_servers(module_servers):
    primary = module_servers.start(*SETTINGS)
    replica = module_servers.start(*SETTINGS, "--replicaof", "127.0.0.1", primary.port)
    valkey = module_servers.start(*SETTINGS, kind="valkey")
    wait_for(lambda: replica.info("replication")["master_link_status"] == "up")
    return primary, replica, valkey


def test_random_sequences_find_no_difference(trio_of_servers, protocol):
    clients = [server.connect(protocol) for server in trio_of_servers]
    run_state_machine_as_test(
        lambda: SameAsValkey(*clients), settings=settings(max_examples=SEQUENCES, stateful_step_count=60)
    )
