import random
from collections import Counter

import pytest

from node.store.key_index import KeyIndex
from node.store.table import Table
from slotwise_kit.cluster.slots import key_slot

MAPS = pytest.mark.parametrize("make", [Table, lambda: KeyIndex(key_slot)], ids=["table", "by slot"])


def filled(make, keys):
    table = make()
    for key in keys:
        table.put(key, key)
    return table


@MAPS
def test_it_agrees_with_a_dict_while_growing_and_shrinking(make):
    chance = random.Random(1)
    table, model = make(), {}
    for put_share in (0.9, 0.02, 0.7):
        for step in range(20_000):
            key, value = b"%d" % chance.randrange(5000), b"%d" % step
            if chance.random() < put_share:
                assert table.put(key, value) == model.get(key)
                model[key] = value
            else:
                assert table.pop(key) == model.pop(key, None)
        assert dict(table.items()) == model
        assert table.size == len(model)


@MAPS
@pytest.mark.parametrize("tag", [b"", b"{one}"])
def test_a_scan_returns_each_lasting_key_once_however_the_rest_change(make, tag):
    chance = random.Random(2)
    lasting = [b"%bstays%d" % (tag, number) for number in range(2000)]
    passing = [b"%bgoes%d" % (tag, number) for number in range(10_000)]
    table = filled(make, lasting)
    seen, cursor, step = Counter(), 0, 0
    while step == 0 or cursor:
        count = chance.choice([1, 10, 100])
        cursor, keys = table.scan(cursor, count)
        assert len(keys) <= 2 * count + 50
        seen.update(keys)
        step += 1
        if step % 20 == 0:
            for key in passing:
                table.put(key, key) if step % 40 else table.pop(key)
    assert {seen[key] for key in lasting} == {1}


@MAPS
def test_random_keys_are_fair_when_one_slot_holds_half_of_them(make):
    random.seed(3)
    keys = [b"%b%d" % (tag, number) for tag in (b"", b"{one}") for number in range(150)]
    table = filled(make, keys)
    picks = Counter(table.random_key() for _ in range(200 * len(keys)))
    assert all(110 < picks[key] < 290 for key in keys)
