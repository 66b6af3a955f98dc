"""The checker, on histories that are known to be good or bad."""

import itertools
import random

import pytest

from tests.faults.checker import find_violations, main
from tests.faults.history import DONE, REFUSED, UNKNOWN, Operation, append_history
from tests.faults.model import apply


def op(start, end, words, reply, key="k"):
    outcome = reply if reply in (REFUSED, UNKNOWN) else DONE
    return Operation(key, words.split(), start, end, outcome, reply)


def in_turn(*steps):
    return [op(2 * at, 2 * at + 1, words, reply) for at, (words, reply) in enumerate(steps)]


GOOD = {
    "a read during a write sees either value": [
        op(0, 9, "SET a", "OK"),
        op(1, 2, "GET", None),
        op(3, 4, "GET", "a"),
    ],
    "equal times overlap": [op(0, 1, "SET a", "OK"), op(1, 2, "GET", None)],
    "writes land in another order than they began": [
        op(0, 5, "RPUSH a", 2),
        op(1, 4, "RPUSH b", 1),
        op(6, 7, "LRANGE", ["b", "a"]),
    ],
    "an unknown write never lands": in_turn(("INCR", UNKNOWN), ("INCR", 1), ("GET", "1")),
    "an unknown write lands late": in_turn(("SET a", UNKNOWN), ("SET b", "OK"), ("GET", "b"), ("GET", "a")),
    "an emptied set is no key": in_turn(("SADD a", 1), ("SREM a", 1), ("DEL", 0)),
    "keys are apart": [op(0, 1, "SET a", "OK"), op(2, 3, "GET", None, key="other")],
}
BAD = {
    "a lost write": in_turn(("SET a", "OK"), ("GET", None)),
    "a stale read": in_turn(("SET a", "OK"), ("SET b", "OK"), ("GET", "a")),
    "a read that goes back": [op(0, 9, "SET a", "OK"), op(1, 2, "GET", "a"), op(3, 4, "GET", None)],
    "a read from the future": in_turn(("GET", "a"), ("SET a", UNKNOWN)),
    "a refused write that landed": in_turn(("SET a", REFUSED), ("GET", "a")),
    "a DEL that misses a key": in_turn(("SET a", "OK"), ("DEL", 0)),
    "a deleted key that returns": in_turn(("SET a", "OK"), ("DEL", 1), ("GET", "a")),
    "a count given twice": [op(0, 3, "INCR", 1), op(1, 2, "INCR", 1)],
    "an unknown write that lands twice": in_turn(("INCR", UNKNOWN), ("GET", "2")),
    "an unknown write that is taken back": in_turn(("SADD a", UNKNOWN), ("SMEMBERS", ["a"]), ("SREM a", 0)),
    "two winners of one swap": [op(0, 1, "SET a", "OK"), op(2, 5, "CAS a b", 1), op(3, 4, "CAS a c", 1)],
    "two holders of one lock": in_turn(("SETNX a", 1), ("SETNX b", 1)),
    "a job popped twice": in_turn(("RPUSH a", 1), ("LPOP", "a"), ("LPOP", "a")),
    "a list out of order": in_turn(("RPUSH a", 1), ("RPUSH b", 2), ("LRANGE", ["b", "a"])),
    "half a transaction": [op(0, 9, "MSET a", "OK"), op(1, 2, "MGET", ["a", None])],
}


@pytest.mark.parametrize("name", GOOD)
def test_a_good_history_passes(name):
    assert find_violations(GOOD[name]) == []


@pytest.mark.parametrize("name", BAD)
def test_a_bad_history_fails(name):
    assert [violation.key for violation in find_violations(BAD[name])] == ["k"]


def test_only_the_excused_operation_is_left_out():
    history = in_turn(("SET a", "OK"), ("GET", None), ("GET", None))
    history[1].excuse = "a released primary"
    assert find_violations(history)[0].proof == [history[0], history[2]]


def test_the_proof_is_a_few_operations_of_a_long_history():
    counts = [*range(1, 301), *range(300, 500)]
    history = in_turn(*(step for count in counts for step in (("INCR", count), ("GET", str(count)))))
    (violation,) = find_violations(history)
    assert [each.reply for each in violation.proof] == ["300", 300]


def has_order(operations, state=None):
    """The definition, tried on every order."""
    due = min((each.end_us for each in operations if each.outcome == DONE), default=None)
    for operation in operations if due is not None else ():
        following, reply = apply(state, operation.command)
        fits = operation.start_us <= due and (operation.outcome == UNKNOWN or reply == operation.reply)
        if fits and has_order([each for each in operations if each is not operation], following):
            return True
    return due is None


def test_verdicts_agree_with_trying_every_order():
    kinds = (
        ["GET", "SET a", "SET b", "SETNX c", "CAS a b", "DEL"],
        ["GET", "INCR", "DEL"],
        ["SADD a", "SADD b", "SREM a", "SMEMBERS"],
        ["RPUSH a", "RPUSH b", "LPOP", "LRANGE"],
    )
    draw, verdicts = random.Random(1), []
    for commands in itertools.islice(itertools.cycle(kinds), 2000):
        states, history = [None], []
        for at in range(10, 24, 2):
            words = draw.choice(commands)
            state, reply = apply(draw.choice(states) if draw.random() < 0.2 else states[-1], words.split())
            states.append(state)
            outcome = UNKNOWN if draw.random() < 0.15 else reply
            history.append(op(at - draw.randrange(4), at + draw.randrange(4), words, outcome))
        verdicts.append(has_order(history))
        assert (not find_violations(history)) == verdicts[-1], history
    assert 200 < verdicts.count(False) < 1800


def test_a_file_is_checked_again_by_the_command(tmp_path, capsys):
    path = tmp_path / "history.jsonl"
    append_history(path, in_turn(("SET a", "OK")))
    assert main([path]) == 0
    append_history(path, [op(5, 6, "GET", None)])
    assert main([path]) == 1
    assert "GET k -> null" in capsys.readouterr().out
    path.write_text(path.read_text().replace('"done"', '"fine"'))
    assert main([path]) == 2
    assert "line 1" in capsys.readouterr().err
