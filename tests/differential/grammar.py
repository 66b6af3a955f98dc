"""Random data commands over a few keys, drawn from one line of syntax each.

In a line, `[a]` is optional, `(a | b)` a choice and `{a}` one to four repeats. A lower-case word draws
from the pool of that name, and any other word stands for itself.
"""

import re

FAR_S = 4_000_000_000  # Deadlines lie in 2096 or in the past, so no key expires during a run.

KEYS = {
    "string": ["s1", "s2"],
    "number": ["n1"],
    "list": ["l1", "l2"],
    "hash": ["h1"],
    "set": ["t1", "t2", "t3"],
    "zset": ["z1", "z2"],
    "counter": ["p1", "p2"],
    "stream": ["x1"],
}
ANY_KEY = [key for keys in KEYS.values() for key in keys]
# Ranges by name are defined only where all scores are equal, and geo commands only on scores that GEOADD
# made. So no other command writes to these two.
LEX_KEY = "lex"
GEO_KEY = "g1"
ALL_KEYS = [*ANY_KEY, LEX_KEY, GEO_KEY]

POOLS = KEYS | {
    "key": ANY_KEY,
    "lex": [LEX_KEY],
    "places": [GEO_KEY],
    "scored": ["z1", "z2", "t1", "t2"],
    "sortable": ["l1", "t1", "z1"],
    "item": ["a", "b", "c", "d", "", "1", "2", "3", "10", "-7", "1.5", b"\xff\xfe", b"\xfd0", "long" * 20],
    "int": [0, 1, -1, 2, -2, 3, 5, -5, 100, -100],
    "count": [0, 1, 1, 2, 3, 10],
    "amount": [1, -1, 7, 1000, 2**63 - 1, -(2**63) + 1],
    "float": [0, 1, -1, 0.1, 2.5, "1e3", "-3.25", "1e-5"],
    "score": [0, 1, 1, 2, -1, 2.5, 0.1, "1e17", "1.5e-7", "inf", "-inf"],
    "weight": [1, 2, 0.5, 3, "inf"],
    "bound": ["-inf", "+inf", 0, 1, 2, "(0", "(1", "(2.5", 2.5, "(inf"],
    "name": ["-", "+", "[a", "(a", "[c", "(c", "[", "(1", "[z"],
    "second": [FAR_S, FAR_S + 1, FAR_S + 2, 1],
    "ms": [FAR_S * 1000, FAR_S * 1000 + 1500, FAR_S * 1000 + 2499, 1],
    "offset": [0, 1, 7, 8, 13, 100],
    "bit": [0, 1],
    "width": ["u1", "u8", "i5", "i16", "u63", "i64"],
    "db": [0, 1],
    "pattern": ["*", "?1", "[a-l]*", "*[^1]", "a"],
    "longitude": [13.361389, 15.087269, 12.758489, 17.24151, -0.1276, 179.9, -179.9],
    "latitude": [38.115556, 37.502669, 38.788135, 51.5072, -33.86],
    "distance": [0, 100, 200, 450, 3000],
    "unit": ["km", "mi", "KM", "m", "ft"],
    "id": ["1-1", "1-2", "2-0", "3", "5-5", "7-1", "9-0", "12-3"],
    "edge": ["-", "+", "2", "(2-0", "5-5", "9"],
    "group": ["ga", "gb"],
    "consumer": ["ca", "cb"],
}

SYNTAX = {
    "keys": """
        (DEL | UNLINK) key [key]
        (EXISTS | TOUCH) {key}
        (TYPE | PERSIST | EXPIRETIME | PEXPIRETIME) key
        (RENAME | RENAMENX) (key key | list list | set set | string string | zset zset)
        COPY (key key | list list | set set | zset zset) [DB db] [REPLACE]
        MOVE key db
        (EXPIREAT key second | PEXPIREAT key ms) [(NX | XX | GT | LT)] [(XX | GT)]
        KEYS pattern
        (SORT | SORT_RO) sortable [LIMIT int int] [(ASC | DESC)] [ALPHA] [GET #] [GET s*] [GET h*->a]
        SORT (list | zset) BY (n* | h*->1) [DESC] [LIMIT int int]
        SORT (list | zset) BY nosort [DESC] [LIMIT int int] [GET s*] [STORE list]
        SORT set [BY nosort] ALPHA [DESC] STORE list
    """,
    "strings": """
        SET (string | number | key) item [(NX | XX)] [GET] [(EXAT second | PXAT ms | KEEPTTL)]
        (SETNX | GETSET | APPEND) string item
        (GET | GETDEL | STRLEN) (string | number)
        GETEX string [(EXAT second | PXAT ms | PERSIST)]
        (MSET | MSETNX) {string item}
        MGET {key}
        (INCR | DECR) number
        (INCRBY | DECRBY) number amount
        INCRBYFLOAT number float
        (GETRANGE | SUBSTR) string int int
        SETRANGE string offset item
        LCS string string [(LEN | IDX [MINMATCHLEN count] [WITHMATCHLEN])]
    """,
    "bits": """
        SETBIT string offset bit
        GETBIT string offset
        BITCOUNT string [int int [(BYTE | BIT)]]
        BITPOS string bit [int [int [(BYTE | BIT)]]]
        BITOP ((AND | OR | XOR) string {string} | NOT string string)
        BITFIELD string {(GET width offset | (SET | INCRBY) width offset int | OVERFLOW (WRAP | SAT | FAIL))}
        BITFIELD_RO string {GET width offset}
        PFADD counter [{item}]
        PFCOUNT {counter}
        PFMERGE {counter}
    """,
    "lists": """
        (LPUSH | RPUSH | RPUSH | LPUSHX | RPUSHX) list {item}
        (LPUSH | RPUSH) list {item} {item}
        (LPOP | RPOP) list [count]
        LLEN list
        (LRANGE | LRANGE | LTRIM) list int int
        LINDEX list int
        (LSET | LREM) list int item
        LINSERT list (BEFORE | AFTER) item item
        LPOS list item [RANK int] [COUNT count] [MAXLEN count]
        LMOVE list list (LEFT | RIGHT) (LEFT | RIGHT)
        RPOPLPUSH list list
        LMPOP (1 list | 2 list list) (LEFT | RIGHT) [COUNT count]
    """,
    "hashes": """
        (HSET | HMSET) hash {item item}
        HSETNX hash item item
        (HGET | HEXISTS | HSTRLEN) hash item
        (HMGET | HDEL) hash {item}
        (HGETALL | HKEYS | HVALS | HLEN) hash
        HINCRBY hash item amount
        HINCRBYFLOAT hash item float
        HRANDFIELD hash [int [WITHVALUES]]
        HSCAN hash 0 [MATCH pattern] COUNT 1000
    """,
    "sets": """
        SADD set ({item} | {int} | {item} {int})
        (SADD | SREM | SMISMEMBER) set {item}
        SISMEMBER set item
        (SCARD | SMEMBERS) set
        SMOVE set set item
        (SINTER | SUNION | SDIFF) {set}
        (SINTERSTORE | SUNIONSTORE | SDIFFSTORE) set {set}
        SINTERCARD (1 set | 2 set set) [LIMIT count]
        SRANDMEMBER set [int]
        SSCAN set 0 [MATCH pattern] COUNT 1000
    """,
    "sorted sets": """
        ZADD zset {score item} {score item}
        ZADD zset [(NX | XX)] [(GT | LT)] [CH] ({score item} | INCR score item)
        ZADD lex {0 item}
        ZINCRBY zset score item
        (ZREM | ZMSCORE) zset {item}
        (ZSCORE zset item | ZCARD zset)
        (ZRANK | ZREVRANK) zset item [WITHSCORE]
        (ZCOUNT | ZREMRANGEBYSCORE) zset bound bound
        (ZLEXCOUNT | ZREMRANGEBYLEX) lex name name
        ZREMRANGEBYRANK zset int int
        (ZRANGE zset int int [REV] | ZREVRANGE zset int int) [WITHSCORES]
        ZRANGE (zset bound bound BYSCORE [WITHSCORES] | lex name name BYLEX) [REV] [LIMIT count int]
        (ZRANGEBYSCORE | ZREVRANGEBYSCORE) zset bound bound [WITHSCORES] [LIMIT count int]
        (ZRANGEBYLEX | ZREVRANGEBYLEX) lex name name [LIMIT count int]
        ZRANGESTORE zset zset (int int | bound bound BYSCORE [LIMIT count int]) [REV]
        ZRANGESTORE zset lex name name BYLEX [REV]
        (ZPOPMIN | ZPOPMAX) zset [count]
        ZMPOP (1 zset | 2 zset zset) (MIN | MAX) [COUNT count]
        (ZUNION | ZINTER) 2 scored scored [WEIGHTS weight weight] [AGGREGATE (SUM | MIN | MAX)] [WITHSCORES]
        (ZUNIONSTORE | ZINTERSTORE) zset 2 scored scored [WEIGHTS weight weight] [AGGREGATE (MIN | MAX)]
        (ZDIFF 2 scored scored [WITHSCORES] | ZDIFFSTORE zset 3 scored scored scored)
        ZINTERCARD 2 scored scored [LIMIT count]
        ZRANDMEMBER zset [int [WITHSCORES]]
        ZSCAN zset 0 [MATCH pattern] COUNT 1000
    """,
    "geo": """
        GEOADD places [(NX | XX)] [CH] {longitude latitude item}
        (GEOPOS | GEOHASH) places {item}
        GEODIST places item item [unit]
        GEOSEARCH places FROMLONLAT longitude latitude BYRADIUS distance unit [WITHDIST] [WITHHASH]
        GEOSEARCH places FROMMEMBER item BYBOX distance distance unit [(ASC | DESC)] [WITHCOORD]
        GEOSEARCHSTORE zset places FROMLONLAT longitude latitude BYBOX distance distance unit
        GEORADIUS places longitude latitude distance unit [(WITHDIST | STORE zset)]
        (GEORADIUSBYMEMBER | GEORADIUSBYMEMBER_RO) places item distance unit [WITHDIST] [ASC]
    """,
    "streams": """
        XADD stream [NOMKSTREAM] [(MAXLEN count | MINID id)] (id | 9-* | 12-* | 15-*) {item item}
        XLEN stream
        (XRANGE | XREVRANGE) stream edge edge [COUNT count]
        XDEL stream {id}
        XTRIM stream (MAXLEN count | MINID id)
        XREAD [COUNT count] STREAMS stream id
        XGROUP (CREATE stream group (0 | $) [MKSTREAM] | SETID stream group id | DESTROY stream group)
        XGROUP (CREATECONSUMER | DELCONSUMER) stream group consumer
        XREADGROUP GROUP group consumer [COUNT count] [NOACK] STREAMS stream (> | > | 0)
        XACK stream group {id}
        XPENDING stream group
        XCLAIM stream group consumer 0 {id} [FORCE] [JUSTID]
        XAUTOCLAIM stream group consumer 0 id [COUNT count] [JUSTID]
    """,
}

# These go only into transactions, where they do not wait.
BLOCKING_SYNTAX = """
    (BLPOP | BRPOP) {list} count
    (BZPOPMIN | BZPOPMAX) {zset} count
    BLMOVE list list (LEFT | RIGHT) (LEFT | RIGHT) count
    BRPOPLPUSH list list count
    BLMPOP count 2 list list (LEFT | RIGHT) [COUNT count]
    BZMPOP count 2 zset zset (MIN | MAX) [COUNT count]
"""

_JUNK = ["x", "", "1_0", "nan", "-1", "1.5", "99999999999999999999"]
_CLOSING = {"[": "]", "(": ")", "{": "}"}


def draw(rng, syntax):
    """One command from some line of `syntax`. About one in seven is spoiled in some way."""
    line = rng.choice(syntax.strip().splitlines())
    words = list(_expand(rng, _parse(iter(re.findall(r"[][(){}|]|[^][(){}|\s]+", line)), None)))
    if len(words) > 1 and LEX_KEY not in words and rng.random() < 0.15:
        _spoil(rng, words)
    return [word if isinstance(word, bytes) else str(word).encode() for word in words]


def _spoil(rng, words):
    position = rng.randrange(1, len(words))
    if words[position] in ANY_KEY:
        words[position] = rng.choice(ANY_KEY)
    elif rng.random() < 0.6:
        words[position] = rng.choice(_JUNK)
    elif rng.random() < 0.5:
        words.pop()
    else:
        words.append(rng.choice(_JUNK))


def _parse(tokens, closing):
    """A list of alternatives, each a list of words and of (bracket, alternatives) groups."""
    alternatives = [[]]
    for token in tokens:
        if token == closing:
            break
        if token == "|":
            alternatives.append([])
        else:
            alternatives[-1].append((token, _parse(tokens, _CLOSING[token])) if token in _CLOSING else token)
    return alternatives


def _expand(rng, alternatives):
    for part in rng.choice(alternatives):
        if isinstance(part, str):
            yield rng.choice(POOLS[part]) if part in POOLS else part
            continue
        bracket, inner = part
        for _ in range({"(": 1, "[": rng.randint(0, 1), "{": rng.randint(1, 4)}[bracket]):
            yield from _expand(rng, inner)
