"""Sends each command to Slotwise and to Valkey, and requires the same reply."""

from tests.support.resp import Error, Tagged


class Both:
    """Calling it compares exactly and rejects an error. Each relaxation has a name. All return our reply."""

    def __init__(self, ours, theirs):
        self.ours = ours
        self.theirs = theirs

    def __call__(self, *command):
        return self.through(lambda reply: reply, *command)

    def fails(self, *command):
        ours, theirs = self.ours(*command), self.theirs(*command)
        assert isinstance(theirs, Error), f"{command}: the reference gave {theirs!r}"
        assert ours == theirs, f"{command}: {ours!r} != {theirs!r}"
        return ours

    def fails_with_same_code(self, *command):
        """For errors that Valkey words differently from Redis 7.2."""
        ours, theirs = self.ours(*command), self.theirs(*command)
        assert isinstance(ours, Error), f"{command}: we gave {ours!r}"
        assert isinstance(theirs, Error), f"{command}: the reference gave {theirs!r}"
        assert ours.message.split()[0] == theirs.message.split()[0], f"{command}: {ours!r} != {theirs!r}"
        return ours

    def sorted(self, *command):
        """For replies whose items come in no set order."""
        return self.through(in_order, *command)

    def shape(self, *command):
        """For replies that depend on chance or the time: compares types and lengths alone."""
        return self.through(shape_of, *command)

    def through(self, simplify, *command):
        ours, theirs = self.ours(*command), self.theirs(*command)
        assert not isinstance(theirs, Error), f"{command}: the reference gave {theirs!r}"
        assert _typed(simplify(ours)) == _typed(simplify(theirs)), f"{command}: {ours!r} != {theirs!r}"
        return ours


def in_order(reply):
    if isinstance(reply, Tagged):
        return Tagged(reply.marker, in_order(reply.value))
    return sorted(reply, key=repr) if isinstance(reply, list) else reply


def shape_of(reply):
    if isinstance(reply, Tagged):
        return Tagged(reply.marker, shape_of(reply.value))
    if isinstance(reply, dict):
        return {key: shape_of(value) for key, value in reply.items()}
    return [shape_of(item) for item in reply] if isinstance(reply, list) else type(reply)


def _typed(reply):
    """Keeps the double 1.0 from passing for the integer 1."""
    if isinstance(reply, Tagged):
        return Tagged(reply.marker, _typed(reply.value))
    if isinstance(reply, dict):
        return {key: _typed(value) for key, value in reply.items()}
    if isinstance(reply, list):
        return [_typed(item) for item in reply]
    return Tagged(",", reply) if isinstance(reply, float) else reply
