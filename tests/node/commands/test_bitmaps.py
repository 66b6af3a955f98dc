import random


def test_setbit_grows_the_string_and_returns_the_old_bit(both):
    both("SET k 12")
    for command in ["SETBIT k 6 1", "SETBIT k 6 1", "SETBIT k 100 0", "GETBIT k 6", "GETBIT k 9999", "GET k"]:
        both(command)
    both("GETBIT missing 0")


def test_ranges_count_and_search_alike(both):
    rng = random.Random(1)
    for _ in range(150):
        both("SET", "k", bytes(rng.choice([0, 255, rng.randrange(256)]) for _ in range(rng.randrange(5))))
        unit = rng.choice(["BIT", "BYTE"])
        reach = 45 if unit == "BIT" else 6
        bounds = [rng.randint(-reach, reach), rng.randint(-reach, reach), unit]
        both("BITCOUNT", "k", *bounds[: rng.choice([0, 2, 3])])
        both("BITPOS", "k", rng.randrange(2), *bounds[: rng.randrange(4)])


def test_strings_longer_than_a_chunk_combine_and_count(both):
    rng = random.Random(2)
    both("SET", "a", rng.randbytes(150_001))
    both("SET", "b", bytes(70_000) + b"\x01")
    for operation in ["AND a b", "OR a b missing", "XOR b a", "NOT b"]:
        name, sources = operation.split(" ", 1)
        both(f"BITOP {name} out {sources}")
        both("GET out")
        both("BITCOUNT out 3 -3 BIT")
        both("BITPOS out 1")
        both("BITPOS out 0")
    both("BITOP OR out missing")
    both("EXISTS out")


def test_bitfields_wrap_saturate_and_fail_alike(both):
    rng = random.Random(3)
    for _ in range(300):
        width = rng.choice([1, 2, 7, 8, 13, 32, 62])
        kind = rng.choice([f"i{width}", f"u{width}", "i64"])
        offset = rng.choice(["", "#"]) + str(rng.randrange(20))
        amount = rng.choice([1, -1]) * rng.getrandbits(rng.choice([2, 8, 33, 61]))
        policy, action = rng.choice(["WRAP", "SAT", "FAIL"]), rng.choice(["SET", "INCRBY"])
        both(f"BITFIELD k OVERFLOW {policy} {action} {kind} {offset} {amount} GET {kind} 3")
    both("GET k")
    both("BITFIELD_RO missing GET i8 0")
    both("EXISTS missing")


def test_bad_arguments_change_nothing(both):
    both("XADD stream 1 f v")
    for command in [
        "SETBIT k -1 1",
        "SETBIT k 4294967296 1",
        "SETBIT k 0 2",
        "SETBIT stream 0 1",
        "BITPOS k 2",
        "BITOP NOT k a b",
        "BITOP NAND k a",
        "BITOP AND k stream",
        "BITFIELD k SET u8 0 1 GET u64 0",
        "BITFIELD k SET u8 0 1 OVERFLOW NEVER",
        "BITFIELD k SET u8 0",
        "BITFIELD_RO k SET u8 0 1",
    ]:
        both.fails(command)
    both("EXISTS k")
