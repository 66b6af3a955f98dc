import random

import pytest

from node.store.stream_ids import MAX_ID, make_id
from node.store.streams import StreamValue


def filled(count, block_entries=10):
    stream = StreamValue()
    for number in range(1, count + 1):
        stream.append(make_id(number, 0), [b"n", b"%d" % number], block_entries)
    return stream


@pytest.mark.parametrize("seed", range(5))
def test_random_changes_leave_what_a_plain_dict_holds(seed):
    rng = random.Random(seed)
    stream, model = StreamValue(), {}

    def some_id():
        return make_id(rng.randrange((stream.last_id >> 64) + 2), rng.randrange(3))

    for step in range(1500):
        roll = rng.random()
        if roll < 0.6:
            entry_id = max(make_id(step // 3, 0), stream.last_id + 1)
            model[entry_id] = [rng.choice([b"a", b"b"]), rng.randbytes(rng.randrange(9))] * rng.randint(1, 2)
            stream.append(entry_id, model[entry_id], block_entries=5)
        elif roll < 0.99:
            entry_id = some_id()
            assert stream.get(entry_id) == model.get(entry_id)
            assert stream.delete(entry_id) == (model.pop(entry_id, None) is not None)
        else:
            floor = some_id() // 2
            kept = {entry_id: fields for entry_id, fields in model.items() if entry_id >= floor}
            assert stream.trim(min_id=floor) == len(model) - len(kept)
            model = kept
        low, high = some_id(), rng.choice([some_id(), MAX_ID])
        within = [entry for entry in model.items() if low <= entry[0] <= high]
        assert stream.between(low, high, 7) == within[:7]
        assert stream.between(low, high, 7, reverse=True) == within[::-1][:7]
    assert stream.copy().between() == list(model.items())
    assert len(stream) == len(model)


def test_an_approximate_trim_drops_only_whole_blocks_within_its_limit():
    stream = filled(100)
    assert stream.trim(max_length=55, approximate=True, limit=25) == 20
    assert stream.trim(max_length=55, approximate=True) == 20
    assert stream.trim(max_length=55) == 5


def test_memory_returns_to_that_of_an_empty_stream():
    stream = filled(100)
    group = stream.add_group(b"g", 0)
    first, second = group.add_consumer(b"first", 0), group.add_consumer(b"second", 0)
    for entry_id, _ in stream.between():
        group.assign(entry_id, first, 0, 1)
    group.assign(make_id(1, 0), second, 0, 2)
    assert stream.copy().memory() == stream.memory() > StreamValue().memory()
    group.remove_consumer(first)
    assert list(group.pending_ids) == [make_id(1, 0)]
    stream.remove_group(b"g")
    stream.trim(max_length=0)
    assert stream.memory() == StreamValue().memory()


def test_a_large_stream_is_freed_in_several_steps():
    stream = filled(1000, block_entries=1)
    assert [stream.dismantle() for _ in range(4)] == [False, False, False, True]
