import random


def test_the_same_subsequence_is_chosen_among_equals(both):
    rng = random.Random(1)
    for _ in range(100):
        for key in "ab":
            both("SET", key, "".join(rng.choices("xyz", k=rng.randrange(40))))
        for options in ["", "LEN", "IDX", "IDX MINMATCHLEN 2 WITHMATCHLEN"]:
            both(f"LCS a b {options}")


def test_bad_requests_are_refused(both):
    both("XADD stream 1 f v")
    both("SET", "long", "x" * 20_000)
    for command in [
        "LCS stream b",
        "LCS a b LEN IDX",
        "LCS a b MINMATCHLEN x",
        "LCS a b WHAT",
        "LCS long long",
    ]:
        both.fails(command)


def test_stralgo_takes_strings_or_keys(node):
    node.call("MSET a ohmytext b mynewtext")
    assert node.call("STRALGO LCS KEYS a b") == b"mytext"
    assert node.call("STRALGO LCS LEN STRINGS ohmytext mynewtext") == 6
    assert node.call("COMMAND GETKEYS STRALGO LCS LEN KEYS a b") == [b"a", b"b"]
    assert node.call("STRALGO LCS KEYS a b STRINGS x y").message == "ERR Either use STRINGS or KEYS"
    assert node.call("STRALGO LCS LEN").message.startswith("ERR Please specify two strings")
