"""What clients asked and were told, and its file: one JSON object a line."""

import json
from dataclasses import dataclass

DONE, REFUSED, UNKNOWN = OUTCOMES = ("done", "refused", "unknown")


@dataclass(slots=True)
class Operation:
    """One atomic step on one key. A refused one had no effect; an unknown one may take effect at any time."""

    key: str
    command: list  # Its name and arguments, without the key. tests/faults/model.py gives their meaning.
    start_us: int
    end_us: int
    outcome: str
    reply: object = None  # For any outcome but `done`, the error.
    client: str = ""
    node: str = ""
    via: str = "command"  # Or `script`, `multi` or `watch`.
    excuse: str | None = None  # Why the promise does not cover it, so that the checker leaves it out.

    def __str__(self):
        name, *arguments = self.command
        times = f"{self.start_us / 1e6:10.6f} to {self.end_us / 1e6:10.6f} s"
        request = " ".join(map(str, [name, self.key, *arguments]))
        answer = json.dumps(self.reply) if self.outcome == DONE else self.outcome
        return f"{times}  {request} -> {answer}  ({self.client} to {self.node}, {self.via})"


def append_history(path, operations):
    with open(path, "a") as file:
        for operation in operations:
            file.write(json.dumps({name: getattr(operation, name) for name in Operation.__slots__}) + "\n")


def read_history(path):
    """Raises ValueError, naming the line, if the file is no history."""
    with open(path) as file:
        for number, line in enumerate(file, 1):
            try:
                operation = Operation(**json.loads(line))
                if operation.outcome not in OUTCOMES:
                    raise ValueError(f"the outcome must be one of {', '.join(OUTCOMES)}")
                if operation.end_us < operation.start_us:
                    raise ValueError("it ends before it starts")
            except (TypeError, ValueError) as error:
                raise ValueError(f"{path}, line {number}: {error}") from None
            yield operation
