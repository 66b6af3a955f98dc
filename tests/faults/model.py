"""What one key does when commands reach it one at a time.

A state is None for no key, a string, a tuple for a list, or a frozenset. A key keeps
to one type. MSET and MGET stand for two keys that are always written together, and so must read alike.
"""

UNSETTLED = object()


def apply(state, command):
    """The next state, and the reply."""
    match command:
        case ["GET"]:
            return state, state
        case ["SET" | "MSET", value]:
            return value, "OK"
        case ["SETNX", value]:
            return (value, 1) if state is None else (state, 0)
        case ["CAS", expected, value]:
            return (value, 1) if state == expected else (state, 0)
        case ["MGET"]:
            return state, [state, state]
        case ["DEL"]:
            return None, int(state is not None)
        case ["INCR"]:
            return str(int(state or 0) + 1), int(state or 0) + 1
        case ["SADD", member]:
            return frozenset(state or ()) | {member}, int(member not in (state or ()))
        case ["SREM", member]:
            return frozenset(state or ()) - {member} or None, int(member in (state or ()))
        case ["SMEMBERS"]:
            return state, sorted(state or ())
        case ["RPUSH", value]:
            return (*(state or ()), value), len(state or ()) + 1
        case ["LPOP"]:
            return (state[1:] or None, state[0]) if state else (None, None)
        case ["LRANGE"]:
            return state, list(state or ())
    raise ValueError(f"the model has no command {command}")


def is_read(command):
    return command[0] in ("GET", "MGET", "SMEMBERS", "LRANGE")


def changed_nothing(command, reply):
    """Whether this reply shows that the command left the key as it was."""
    return is_read(command) or reply in (0, None)


def state_after(command, reply):
    """The state that this reply proves, whatever came before, or else UNSETTLED."""
    match command, reply:
        case (["SET" | "MSET", value], _) | (["SETNX", value] | ["CAS", _, value], 1):
            return value
        case (["GET"], value) | (["MGET"], [value, _]):
            return value
        case (["DEL"], _) | (["LPOP"], None):
            return None
        case ["INCR"], count:
            return str(count)
        case ["SMEMBERS"], members:
            return frozenset(members) or None
        case ["LRANGE"], values:
            return tuple(values) or None
    return UNSETTLED
