"""cjson, cmsgpack, struct, bit and math.random are our own Lua, so each is compared with the C original."""

import json
import random

import pytest

SHOW = """
local function show(value)
  if type(value) == 'number' then return value ~= value and 'nan' or string.format('%.17g', value) end
  if type(value) == 'userdata' then return 'null' end
  if type(value) ~= 'table' then return type(value) .. ':' .. tostring(value) end
  local items = {}
  for key, item in pairs(value) do items[#items + 1] = show(key) .. '=' .. show(item) end
  table.sort(items)
  return '{' .. table.concat(items, ',') .. '}'
end
"""
INTEGERS = "0 1 -1 -32 -33 127 128 -128 -129 255 256 65535 65536 -32769 2^31 2^32 -2^31-1 2^53 -2^53 2^62"
OTHER_NUMBERS = "0.5 0.1 -1.5 2.5 1e-40 1e-320 1e30 1e39 1e300 16777217.5 math.huge -math.huge"
NUMBERS = INTEGERS.split() + OTHER_NUMBERS.split()


@pytest.fixture
def protocol():
    return 2


@pytest.fixture
def same(both):
    """Compares what a Lua expression gives, or the error that it raises."""

    def compare(expression, *arguments):
        body = f"return show({{pcall(function() return {expression} end)}})"
        return both("EVAL", SHOW.replace("\n", " ") + body, 0, *arguments)

    return compare


def random_document(rng, depth=0):
    scalars = [None, True, False, rng.randint(-999, 999), rng.uniform(-9, 9) * 10 ** rng.randint(-20, 20)]
    if depth > 2 or rng.random() < 0.4:
        return rng.choice([*scalars, "".join(rng.choices('a"\\/\n\x00\x7fé€😀', k=4))])
    items = [random_document(rng, depth + 1) for _ in range(rng.randrange(4))]
    return items if rng.random() < 0.5 else {f"k{index}": item for index, item in enumerate(items)}


def test_json_is_decoded_alike_whole_or_damaged(same):
    rng = random.Random(1)
    for _ in range(200):
        text = json.dumps(random_document(rng), indent=rng.choice([None, 1]), ensure_ascii=rng.random() < 0.5)
        same("cjson.decode(cjson.encode(cjson.decode(ARGV[1])))", text)
        at = rng.randrange(len(text))
        same("cjson.decode(ARGV[1])", text[:at] + rng.choice(["", *'"{]:,\\-+.e0xn ']) + text[at + 1 :])
    for text in ["", "0x1F", "-inf", "NaN", "+1", "01", "1.", "-", "1e", "[1,]", '"\\ud800"', "[" * 1001]:
        same("cjson.decode(ARGV[1])", text)


@pytest.mark.parametrize(
    "value",
    [
        "{}",
        "{1, nil, 3}",
        "{[20] = 1}",
        "{[1.5] = {a = cjson.null}}",
        "{[true] = 1}",
        "type",
        "1/0",
        "2^53",
        "'\\0\\1\\b\\t\\n\\f\\r\"/\\\\\\127\\200'",
        "(function() local t = {} t[1] = t return t end)()",
    ],
)
def test_json_is_encoded_alike(same, value):
    same(f"cjson.encode({value})")


@pytest.mark.parametrize(
    ("setting", "use"),
    [
        ("encode_sparse_array(true)", "encode({[20] = 1})"),
        ("encode_number_precision(3)", "encode(math.pi)"),
        ("encode_number_precision(0)", "encode(1)"),
        ("encode_invalid_numbers('null')", "encode(1/0)"),
        ("encode_max_depth(1)", "encode({{}})"),
        ("decode_max_depth(1)", "decode('[[]]')"),
        ("decode_invalid_numbers(false)", "decode('[01]')"),
    ],
)
def test_json_settings_take_effect(same, setting, use):
    same(f"(function(json) return {{json.{setting}}}, json.{use} end)(cjson.new())")


def test_messagepack_has_the_same_bytes_both_ways(same):
    texts = [f"string.rep('x', {size})" for size in (0, 31, 32, 255, 256, 65536)]
    tables = ["{}", "{1, {2}}", "{a = {b = false}}", "{[2] = 1}", "{string.byte(string.rep('x', 16), 1, -1)}"]
    for value in [*NUMBERS, *texts, *tables, "nil, true, type"]:
        same(f"cmsgpack.pack({value}), cmsgpack.unpack(cmsgpack.pack({value}))")
    for call in [
        "unpack('\\146\\1')",
        "unpack('\\193')",
        "unpack_one('\\1\\2')",
        "unpack_limit('\\1\\2\\3', 5, 1)",
    ]:
        same(f"cmsgpack.{call}")


def test_struct_packs_and_unpacks_alike(same):
    for layout in ["b", ">H", "<i3", ">l", "L", ">I12", "f", ">d"]:
        for number in NUMBERS if layout[-1] in "fd" else NUMBERS[:24]:
            packed = f"struct.pack('{layout}', {number})"
            same(f"{packed}, struct.unpack('{layout}', {packed})")
    for call in [
        "pack('!4 b i x h d', 1, 2, 3, 4)",
        "pack('sc2c0', 'ab', 'cde', 'fg')",
        "pack('c5', 'ab')",
        "pack('i', {})",
        "pack('?')",
        "unpack('Bc0s', '_\\2abcd\\0', 2)",
        "unpack('s', 'ab')",
        "unpack('i', 'ab')",
        "size('!bdi3h')",
        "size('s')",
        "size('!3')",
    ]:
        same(f"struct.{call}")


def test_bit_operations_agree(same):
    rng = random.Random(1)
    for _ in range(60):
        left, right = rng.choice([*NUMBERS[:17], "2.5", rng.getrandbits(40)]), rng.randint(-(2**31), 2**32)
        binary = ["band", "bor", "bxor", "lshift", "rshift", "arshift", "rol", "ror"]
        calls = [f"bit.{name}({left}, {right})" for name in binary]
        calls += [f"bit.{name}({left})" for name in ["tobit", "bnot", "bswap", "tohex"]]
        same(", ".join([*calls, f"bit.tohex({right}, {rng.randint(-9, 9)})"]))
    same("bit.band(1, {})")


@pytest.mark.parametrize("seed", [0, 10, -5, 2**31 - 1])
def test_a_seed_gives_the_same_random_numbers(same, seed):
    same(f"math.randomseed({seed}), math.random(), math.random(100), math.random(-5, 5)")
