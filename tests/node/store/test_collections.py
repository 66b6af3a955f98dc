"""Each collection against a plain Python model, through its changes of form."""

import math
import random
import tracemalloc

import pytest

from node.store import score_tree
from node.store.hashes import HashValue
from node.store.lists import ListValue
from node.store.packing import LIMITS, pack, unpack
from node.store.sets import SetValue
from node.store.sorted_sets import SortedSetValue

# The packed form's reserved bytes, and what it turns them into.
AWKWARD = [
    b"",
    b"\xff",
    b"\xfe",
    b"\xfd",
    b"\xfd0",
    b"\xfd2",
    b"\xff\xff",
    b"a\xffb",
    b"a\xfeb",
    b"a",
    b"b",
    b"\0",
]


def element(rng, variety):
    return rng.choice(AWKWARD) if rng.random() < 0.1 else b"%d" % rng.randrange(variety)


def bounds(rng, length):
    return sorted([rng.randint(0, length), rng.randint(0, length)])


def test_packing_keeps_any_bytes():
    for first in AWKWARD:
        assert unpack(pack([first])) == [first]
        for second in AWKWARD:
            assert unpack(pack([first, second])) == [first, second]


def edit_list(rng, value, model):
    item = element(rng, 30)
    left = rng.random() < 0.5
    index = rng.randrange(len(model) or 1)
    match rng.randrange(9) if model else 0:
        case 0 | 1:
            for _ in range(rng.choice([1, 2, 150])):
                item = element(rng, 30)
                value.push(item, left)
                model.insert(0 if left else len(model), item)
        case 2:
            items = [element(rng, 30) * rng.choice([1, 1, 900]) for _ in range(rng.choice([0, 3, 200]))]
            value.extend(items)
            model.extend(items)
        case 3:
            for _ in range(min(len(model), rng.choice([1, 100]))):
                assert value.pop(left) == model.pop(0 if left else -1)
        case 4:
            count = rng.choice([0, 2, 100])
            expected = [model.pop(0 if left else -1) for _ in range(min(count, len(model)))]
            assert value.pop_many(count, left) == expected
        case 5:
            value.replace(index, item)
            model[index] = item
        case 6:
            for _ in range(rng.choice([1, 70])):
                value.insert(index + left, item)
                model.insert(index + left, item)
        case 7:
            limit = rng.choice([1, 3, 1000])
            matches = [at for at, other in enumerate(model) if other == item]
            doomed = set(matches[:limit] if left else matches[-limit:])
            assert value.remove(item, limit, not left) == len(doomed)
            model[:] = [other for at, other in enumerate(model) if at not in doomed]
        case 8:
            start, stop = bounds(rng, len(model))
            value.trim(start, stop)
            model[:] = model[start:stop]


@pytest.mark.parametrize("limit", [-2, 0, 5])
def test_a_list_follows_its_model(monkeypatch, limit):
    monkeypatch.setattr(LIMITS, "list_max_listpack_size", limit)
    rng = random.Random(limit)
    value, model = ListValue(), []
    encodings = set()
    for step in range(1500):
        edit_list(rng, value, model)
        start, stop = bounds(rng, len(model))
        assert value.slice(start, stop) == model[start:stop]
        assert list(value) == model
        assert len(value) == len(model)
        encodings.add(value.encoding())
        if step % 50 == 0:
            original, value = value, value.copy()
            original.trim(0, 0)
    assert encodings == {"listpack", "quicklist"}


@pytest.mark.parametrize("variety", [20, 600])
def test_a_hash_follows_its_model(monkeypatch, variety):
    monkeypatch.setattr(LIMITS, "hash_max_listpack_entries", 128)
    rng = random.Random(variety)
    flat = [element(rng, variety) for _ in range(10)]
    value, model = HashValue(), dict(zip(flat[::2], flat[1::2], strict=True))
    assert value.put_many(flat) == len(model)
    for _ in range(1500):
        field, content = element(rng, variety), element(rng, variety)
        assert value.get(field) == model.get(field)
        if rng.random() < 0.6:
            assert value.put(field, content) == (field not in model)
            model[field] = content
        else:
            assert value.remove(field) == (model.pop(field, None) is not None)
        assert dict(value.items()) == model
        assert value.encoding() == "hashtable" or value.fields() == list(model)
    assert len(value.copy()) == len(model)
    assert value.encoding() == ("listpack" if variety == 20 else "hashtable")


@pytest.mark.parametrize("variety", [20, 600])
def test_a_set_follows_its_model(variety):
    rng = random.Random(variety)
    value, model = SetValue(), set()
    for _ in range(1500):
        member = element(rng, variety)
        assert value.contains(member) == (member in model)
        if rng.random() < 0.6:
            assert value.add(member) == (member not in model)
            model.add(member)
            assert value.random_member() in model
        else:
            assert value.remove(member) == (member in model)
            model.discard(member)
        assert sorted(value) == sorted(model)
    assert value.encoding() == ("listpack" if variety == 20 else "hashtable")


@pytest.mark.parametrize(
    ("member", "encoding"),
    [
        (b"0", "intset"),
        (b"-9223372036854775808", "intset"),
        (b"9223372036854775807", "intset"),
        (b"9223372036854775808", "listpack"),
        (b"-0", "listpack"),
        (b"01", "listpack"),
        (b"+1", "listpack"),
        (b"", "listpack"),
        (b"x" * 65, "hashtable"),
    ],
)
def test_only_canonical_integers_make_an_intset(member, encoding):
    one_by_one, at_once = SetValue(), SetValue()
    one_by_one.add(member)
    at_once.add_many([member])
    assert one_by_one.encoding() == at_once.encoding() == encoding


def edit_sorted_set(rng, value, model, variety):
    member, score = element(rng, variety), rng.choice([rng.random(), 1.0, 2.0, math.inf, -math.inf])
    chance = rng.random()
    if chance < 0.7:
        assert value.put(member, score) == model.get(member)
        model[member] = score
    elif chance < 0.99:
        assert value.remove(member) == (model.pop(member, None) is not None)
    else:
        start, stop = bounds(rng, len(model))
        for doomed in sorted(model, key=lambda name: (model[name], name))[start:stop]:
            del model[doomed]
        value.remove_range(start, stop)


@pytest.mark.parametrize("variety", [20, 900])
def test_a_sorted_set_follows_its_model(monkeypatch, variety):
    # Narrow nodes make a deep tree out of few entries. Compiled code has the widths built in.
    for name, width in {"_MAX_WIDTH": 8, "_MIN_WIDTH": 3, "_BUILT_WIDTH": 6}.items():
        monkeypatch.setattr(score_tree, name, width)
    rng = random.Random(variety)
    value, model = SortedSetValue(), {}
    for _ in range(4000):
        edit_sorted_set(rng, value, model, variety)
        order = sorted(model, key=lambda name: (model[name], name))
        start, stop = bounds(rng, len(model))
        assert value.slice(start, stop) == (order[start:stop], [model[name] for name in order[start:stop]])
        member = element(rng, variety)
        assert value.score(member) == model.get(member)
        assert value.rank(member) == (order.index(member) if member in model else -1)
        score = rng.choice([0.5, 1.0, math.inf, -math.inf])
        assert value.count_scores_below(score, False) == sum(other < score for other in model.values())
        assert value.count_scores_below(score, True) == sum(other <= score for other in model.values())
    assert dict(value.copy().items()) == model
    assert value.encoding() == ("listpack" if variety == 20 else "skiplist")


@pytest.mark.parametrize("seed", range(4))
def test_a_sorted_set_filled_in_ascending_batches_follows_its_model(monkeypatch, seed):
    for name, width in {"_MAX_WIDTH": 8, "_MIN_WIDTH": 3, "_BUILT_WIDTH": 6}.items():
        monkeypatch.setattr(score_tree, name, width)
    rng = random.Random(seed)
    value, model, entries = SortedSetValue(), {}, ((b"%06d" % n, float(n // 3)) for n in range(10**6))
    for _ in range(60):
        batch = [next(entries) for _ in range(rng.choice([1, 7, 200]))]
        if model and rng.random() < 0.3:  # A member that is there already, and gets a new score.
            position = rng.randrange(len(batch))
            batch[position] = (rng.choice(list(model)), batch[position][1] - rng.choice([0, 0.5]))
        value.put_many([member for member, _ in batch], [score for _, score in batch])
        value.reserve(2 * len(value))
        model.update(batch)
        for member in rng.sample(list(model), len(model) // 50):
            assert value.remove(member) and model.pop(member) is not None
    order = sorted(model, key=lambda name: (model[name], name))
    assert list(value.items()) == [(member, model[member]) for member in order]
    assert [value.rank(member) for member in order] == list(range(len(order)))


@pytest.mark.parametrize("count", [10, 20_000])
def test_members_of_equal_score_are_counted_by_their_bytes(count):
    members = [b"%05d" % number for number in range(count)]
    value = SortedSetValue()
    value.put_many(members[::-1], [0.0] * count)
    for rank in (0, count // 2, count - 1):
        assert value.count_members_below(members[rank], False) == rank
        assert value.count_members_below(members[rank], True) == rank + 1
    assert value.count_members_below(b"z", False) == count


def filled(kind, count):
    value = kind()
    for number in range(count):
        name = b"element:%08d" % (number * 7919 % count)
        if kind is ListValue:
            value.push(name, False)
        elif kind is SetValue:
            value.add(name)
        else:
            value.put(name, b"value:%d" % number if kind is HashValue else number / 3)
    return value


@pytest.mark.parametrize("kind", [ListValue, HashValue, SetValue, SortedSetValue])
@pytest.mark.parametrize(("values", "count"), [(300, 10), (1, 20_000)])
def test_memory_is_estimated_within_a_quarter(kind, values, count):
    tracemalloc.start()
    kept = [filled(kind, count) for _ in range(values)]
    blocks = tracemalloc.take_snapshot().traces
    tracemalloc.stop()
    allocated = sum(-(-block.size // 16) * 16 for block in blocks)
    assert sum(value.memory() for value in kept) == pytest.approx(allocated, rel=0.25)


@pytest.mark.parametrize("kind", [ListValue, HashValue, SetValue, SortedSetValue])
def test_a_large_value_is_freed_in_several_steps(kind):
    value = filled(kind, 30_000)
    steps = next(step for step in range(1, 1000) if value.dismantle())
    assert steps > 5
