"""Plans that even out a measure, that choose the way of a move, and that check for room."""

import random

import pytest

from cluster_admin.errors import AdminError
from cluster_admin.execute.atomic_mover import next_group
from cluster_admin.model.measures import KEYS
from cluster_admin.model.sizes import Size
from cluster_admin.model.slots import ALL_SLOTS
from cluster_admin.plans.balancing import is_even
from cluster_admin.plans.move_checks import check_room, choose_ways
from cluster_admin.plans.repair import after
from cluster_admin.plans.resharding import is_balanced, owns_slots, plan_moves
from tests.support.seeds import naming_seed
from tests.support.topologies import joined, member, sentinel, texts, three_shards

ATOMIC = {"slotwise_version": "0.1.0", "cluster_slot_moves_running": "0"}


def even_out(topology, amounts, weights=None, percent=2):
    """Returns the plan, the slots that it moves, and each primary's amount after it."""
    goal = is_even(KEYS, amounts, weights or {}, percent)
    plan = goal(topology)
    result = after(topology, plan.steps)
    assert sorted(slot for node in result.primaries for slot in node.slots) == sorted(topology.covered)
    assert goal(result).steps == [], "a second run must move nothing"
    totals = [sum(amounts.get(slot, 0) for slot in node.slots) for node in result.primaries]
    return plan, {slot for step in plan.steps for slot in step.slots}, totals


def random_cluster(rng):
    cuts = [0, *sorted(rng.sample(range(10, 390, 10), rng.randint(1, 5))), 400]
    owners = [member(port, f"{cuts[port - 1]}-{cuts[port] - 1}") for port in range(1, len(cuts))]
    return joined(*owners, *(member(20 + port) for port in range(rng.randint(0, 2))))


def test_any_cluster_ends_even_or_is_told_why_not():
    for seed in range(300):
        with naming_seed(seed):
            rng = random.Random(seed)
            topology, skew, percent = random_cluster(rng), rng.choice([0.5, 1, 3]), rng.choice([0, 2, 10])
            amounts = {slot: int(100 * rng.paretovariate(skew)) for slot in range(400) if slot % 10 > 1}
            weights = {str(node): rng.choice([1, 1, 1, 0, 0.5, 3]) for node in topology.primaries} | {
                "h:1": 1
            }
            plan, _, totals = even_out(topology, amounts, weights, percent)
            shares = [sum(totals) * weight / sum(weights.values()) for weight in weights.values()]
            is_within = [abs(t - s) <= s * percent / 100 for t, s in zip(totals, shares, strict=True)]
            assert all(is_within) or plan.warnings
            for node in after(topology, plan.steps).primaries:
                assert not node.slots or weights[str(node)], "weight 0 drains the empty slots too"
                assert node.slots or not weights[str(node)] or not topology.by_id[node.id].slots


def test_light_slots_always_even_out_and_hardly_more_move_than_must():
    for seed in range(100):
        with naming_seed(seed):
            rng = random.Random(seed)
            topology = random_cluster(rng)
            amounts = {slot: rng.randint(1, 100) for slot in range(400)}
            plan, moved, totals = even_out(topology, amounts, percent=5)
            share = sum(totals) / len(totals)
            assert not plan.warnings
            assert all(abs(total - share) <= 0.05 * share for total in totals)
            enough = 0  # For every giver to come down to its very share, with its heaviest slots.
            for node in topology.primaries:
                kept = sorted(amounts[slot] for slot in node.slots)
                while sum(kept) > share:
                    kept.pop()
                    enough += 1
            assert len(moved) <= enough + len(totals)


def test_one_heavy_slot_moves_in_place_of_many_light_ones():
    amounts = {0: 300, **dict.fromkeys(range(1, 301), 1), **dict.fromkeys(range(6000, 6300), 1)}
    plan, _, totals = even_out(three_shards(), amounts)
    assert (texts(plan), totals) == (["Move slot 0 (1) from h:1 to h:3"], [300, 300, 300])


def test_a_slot_that_is_too_heavy_is_named_and_stays_while_the_rest_is_shared():
    plan, moved, totals = even_out(three_shards(), {7: 9000, **dict.fromkeys(range(100, 200), 10)})
    assert "slot 7 (9,000 keys, 90% of all) is too heavy to even out" in plan.warnings[0]
    assert 7 not in moved
    assert totals[0] <= 9180
    assert abs(totals[1] - totals[2]) <= 20


def test_slots_that_only_swap_the_imbalance_do_not_move():
    plan, moved, _ = even_out(three_shards(), {1: 100, 2: 101, 6000: 100, 12000: 100})
    assert moved == set()
    assert "h:1 stays 50.4% above its share" in plan.warnings[0]
    assert "slot 2 (101 keys" in plan.warnings[0]


def test_a_primary_keeps_its_last_slot_and_so_its_role():
    topology = joined(member(1, "0"), member(2, "1-16383"))
    assert even_out(topology, {0: 100, 1: 1}, {"h:2": 50})[1] <= {1}


def test_slots_within_the_threshold_stay():
    topology = joined(member(1, "0-8299"), member(2, "8300-16383"))
    assert is_balanced({}, 2)(topology).steps == []
    assert texts(is_balanced({}, 1)(topology)) == ["Move slots 8192-8299 (108) from h:1 to h:2"]


def test_sentinels_let_go_of_an_emptied_shard_before_the_next_move():
    views = [sentinel(1, shard_1=1, shard_2=2, shard_3=3)]
    plan = plan_moves(three_shards(), owns_slots("h:3", ALL_SLOTS), views)
    assert [type(step).__name__ for step in plan.steps] == [*["MoveSlots", "StopWatching"] * 2, "Settle"]


@pytest.mark.parametrize(
    ("info", "release"),
    [
        ({"redis_version": "7.0.15"}, "Redis 7.0.15"),
        ({"redis_version": "7.2.4", "valkey_version": "9.1.0"}, "Valkey 9.1.0"),
        ({"slotwise_version": "0.1.0"}, "an older Slotwise"),
    ],
)
def test_only_the_moves_of_a_shard_with_another_kind_of_node_go_key_by_key(info, release):
    primaries = [
        member(port, slots, info=ATOMIC) for port, slots in enumerate(["0", "1", "2-16383"], start=1)
    ]
    topology = joined(*primaries, member(4, of=1, info=info), member(5, of=2, down=True))
    plan = plan_moves(topology, owns_slots("h:3", ALL_SLOTS))
    chosen = choose_ways(plan, topology, key_by_key=False)
    assert [step.key_by_key for step in chosen.steps[:2]] == [True, False]
    (warning,) = chosen.warnings
    assert f"with MIGRATE: h:4 runs {release}," in warning
    forced = choose_ways(plan, topology, key_by_key=True)
    assert ([step.key_by_key for step in forced.steps[:2]], forced.warnings) == ([True, True], [])


def room_for(needed, primary, replica):
    """Two moves bring `needed` bytes in all to a shard whose nodes each use 600 and buffer 100."""
    used = {"used_memory": "700", "mem_not_counted_for_evict": "100"}
    target = [member(3, "2-16383", info=used | primary), member(4, of=3, info=used | replica)]
    topology = joined(member(1, "0"), member(2, "1"), *target)
    moves = owns_slots("h:3", ALL_SLOTS)(topology).steps
    return check_room(topology, moves, {0: Size(1, needed - 200), 1: Size(1, 200)}).warnings


def test_a_target_and_its_replicas_need_room_for_all_that_comes():
    limited = {"maxmemory": "1000"}
    assert room_for(400, limited, limited) == []
    with pytest.raises(AdminError, match=r"(?s)--ignore-maxmemory.*h:3 would get 401 B, and has 400 B left"):
        room_for(401, limited, {})
    with pytest.raises(AdminError, match="h:4, a replica of h:3, would get"):
        room_for(401, {}, limited)


def test_a_cache_makes_room_unless_the_slots_alone_would_overfill_it():
    cache = {"maxmemory": "1000", "maxmemory_policy": "allkeys-lru"}
    (warning,) = room_for(900, cache, cache)
    assert warning.endswith("so it will evict keys")
    with pytest.raises(AdminError, match="no room"):
        room_for(1001, cache, cache)


def test_a_group_is_bounded_and_a_new_shard_starts_with_the_emptiest_slot():
    sizes = {slot: Size(1, size) for slot, size in enumerate([60, 40, 1, 500, 2, 2, 2])}
    owner, newcomer = member(1, "9"), member(2)
    assert next_group(sizes, 10, 100, owner) == {0, 1}
    assert next_group(sizes, 3, 1000, owner) == {0, 1, 2}
    assert next_group({slot: sizes[slot] for slot in (3, 4)}, 10, 100, owner) == {3}
    assert next_group(sizes, 10, 100, newcomer) == {2}
