"""Whether a history is linearizable: `python -m tests.faults.checker HISTORY.jsonl`.

It is if each key's operations can be put in one order that the model agrees with, and in which none
comes before another that had ended when it started. Exits with 1 if not, and with 2 for a bad file.
"""

import sys
from collections import defaultdict
from dataclasses import dataclass, replace

from tests.faults.history import DONE, UNKNOWN, read_history
from tests.faults.model import UNSETTLED, apply, changed_nothing, is_read, state_after

MAX_SHOWN = 5


@dataclass
class Violation:
    key: str
    proof: list  # No order of these explains their replies, whatever else happened to the key.

    def __str__(self):
        return "\n  ".join([f"No order explains these operations on {self.key}:", *map(str, self.proof)])


def find_violations(operations):
    """One for each key that has any, the shortest proofs first."""
    by_key = defaultdict(list)
    for operation in operations:
        if operation.excuse is None and _matters(operation):
            by_key[operation.key].append(operation)
    found = [Violation(key, _proof(own)) for key, own in by_key.items() if _dead_end_us(own) is not None]
    return sorted(found, key=lambda violation: len(violation.proof))


def _matters(operation):
    return operation.outcome == DONE or (operation.outcome == UNKNOWN and not is_read(operation.command))


def _dead_end_us(operations, first_state=None):
    """None if there is an order. Otherwise the time of the first reply that no order gets past.

    A depth-first search that visits each pair of placed operations and state once. Its cost can double
    with each write that is open at the same time, so the workload bounds those.
    """
    done = sorted((each for each in operations if each.outcome == DONE), key=lambda each: each.start_us)
    unknown = [(len(done) + at, each) for at, each in enumerate(o for o in operations if o.outcome != DONE)]
    stack, seen, furthest_us = [(0, first_state)], set(), 0
    while stack:
        placed, state = stack.pop()
        first = (~placed & (placed + 1)).bit_length() - 1  # The lowest bit that is not set.
        if first >= len(done):
            return None
        ready, due_us = [], done[first].end_us
        for index in range(first, len(done)):
            if done[index].start_us > due_us:
                break
            if not placed >> index & 1:
                ready.append((index, done[index]))
                due_us = min(due_us, done[index].end_us)
        furthest_us = max(furthest_us, due_us)
        ready += [(at, each) for at, each in unknown if each.start_us <= due_us and not placed >> at & 1]
        steps = []
        for index, operation in ready:
            following, reply = apply(state, operation.command)
            step = (placed | 1 << index, following)
            if operation.outcome != DONE:
                steps += [step] if following != state else []
            elif reply == operation.reply and changed_nothing(operation.command, reply):
                steps = [step]  # Placing it now rules out no order of the others.
                break
            elif reply == operation.reply:
                steps.append(step)
        stack += [step for step in reversed(steps) if step not in seen]
        seen.update(steps)
    return furthest_us


def _proof(operations):
    """Shrink a bad history. Each step only forgets facts, so what still fails is proof of the whole."""
    end_us = _dead_end_us(operations)
    kept = [each for each in operations if each.start_us <= end_us]

    def fails(anchor, rest):
        """With an anchor, the order begins just after it. What may have come before it becomes optional."""
        is_certain = [not anchor or each.start_us > anchor.end_us for each in rest]
        loosened = [
            each if certain and each.end_us <= end_us else replace(each, outcome=UNKNOWN)
            for each, certain in zip(rest, is_certain, strict=True)
        ]
        state = state_after(anchor.command, anchor.reply) if anchor else None
        return _dead_end_us(list(filter(_matters, loosened)), state) is not None

    anchors = [
        each
        for each in kept
        if each.outcome == DONE and state_after(each.command, each.reply) is not UNSETTLED
    ]
    for anchor in sorted(anchors, key=lambda each: -each.start_us):
        rest = [o for o in kept if o is not anchor and (o.outcome != DONE or o.end_us >= anchor.start_us)]
        if fails(anchor, rest):
            break
    else:
        anchor, rest = None, kept
    for operation in [o for o in rest if o.outcome == DONE and changed_nothing(o.command, o.reply)]:
        fewer = [each for each in rest if each is not operation]
        if fails(anchor, fewer):
            rest = fewer
    return sorted([anchor, *rest] if anchor else rest, key=lambda each: each.start_us)


def describe(violations):
    return "\n".join([*map(str, violations[:MAX_SHOWN]), f"Keys with a violation: {len(violations):,}"])


def main(arguments):
    try:
        if len(arguments) != 1:
            raise ValueError(__doc__)
        operations = list(read_history(arguments[0]))
        violations = find_violations(operations)
    except (OSError, TypeError, ValueError) as error:
        print(error, file=sys.stderr)
        return 2
    print(describe(violations) if violations else f"Linearizable: {len(operations):,} operations")
    return 1 if violations else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
