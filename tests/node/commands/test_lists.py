import pytest


@pytest.fixture(params=[0, 3000], ids=["packed", "chunked"])
def filled(request, both):
    """A list `l` with a few letters at each end."""
    both("RPUSH", "l", "a", "b", "a", "c", *(f"item{number}" for number in range(request.param)), "b", "a")
    both("OBJECT ENCODING l")


def test_pops_with_and_without_a_count(both, filled):
    for line in ["LPOP l", "RPOP l", "LPOP l 0", "RPOP l 2", "LPOP l 9999", "LPOP l", "RPOP l 1", "EXISTS l"]:
        both(line)


def test_indexes_count_from_either_end(both, filled):
    for first, last in [(0, -1), (-3, -1), (2, 1), (-99999, 2), (1500, 1700), (99999, -1), (0, -99999)]:
        both("LRANGE", "l", first, last)
        both("LINDEX", "l", first)


def test_edits_in_the_middle(both, filled):
    for line in [
        "LSET l -2 x",
        "LINSERT l AFTER item999 y",
        "LINSERT l before c z",
        "LREM l -2 a",
        "LTRIM l 1 -2",
    ]:
        both(line)
        both("LRANGE l 0 -1")


@pytest.mark.parametrize(
    "options", ["", "RANK -1", "RANK 2 COUNT 0", "COUNT 2 RANK -1", "MAXLEN 2 COUNT 0", "RANK 9"]
)
def test_lpos_finds_matches(both, filled, options):
    both(f"LPOS l a {options}")
    both(f"LPOS missing a {options}")


def test_a_list_shrinks_back_to_the_packed_form(both):
    both("RPUSH", "l", *["x" * 100] * 200)
    assert both("OBJECT ENCODING l") == b"quicklist"
    both("LTRIM l 0 9")
    assert both("OBJECT ENCODING l") == b"listpack"


def test_moving_to_a_key_of_another_type_takes_nothing(both):
    both("RPUSH l a")
    both("SET s v")
    both.fails("LMOVE l s LEFT LEFT")
    assert both("LMOVE l l LEFT RIGHT") == b"a"
    assert both("LLEN l") == 1


def test_bad_arguments_are_refused_in_the_same_order(both):
    both("RPUSH l a")
    both("SET s v")
    for line in [
        *("LPOP l -1", "LPOP l 1 2", "LSET l 5 x", "LSET missing x x", "LINDEX s x", "LRANGE s x 1"),
        *("LINSERT s NEAR a b", "LPOS l a RANK 0", "LPOS l a COUNT -1", "LPOS l a MAXLEN", "LMPOP 0 l LEFT"),
        *(
            "LMPOP 2 l LEFT",
            "LMPOP 1 l LEFT COUNT 0",
            "LMPOP 1 l LEFT COUNT 1 COUNT 1",
            "BLPOP l -1",
            "BLPOP l x",
        ),
    ]:
        both.fails(line)


@pytest.mark.parametrize("line", ["LINSERT k BEFORE a b", "LPUSHX k a", "RPUSHX k a"])
def test_adding_only_to_an_existing_list_gives_zero_without_one(both, line):
    assert both(line) == 0
    assert both("EXISTS k") == 0
