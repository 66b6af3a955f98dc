"""Adding places, and reading single ones."""

from typing import Final

from node.commands.arguments import double
from node.commands.collection_parts import UPDATED
from node.commands.sorted_sets.members import ONLY_EXISTING, ONLY_NEW, PLACE_OPTIONS, add_members
from node.core.call import Call
from node.dispatch.table import command
from node.store import geo
from node.store.sorted_sets import SortedSetValue
from slotwise_kit.resp.numbers import format_double
from slotwise_kit.resp.replies import NULL_ARRAY, CommandError, Encoded, Reply, encode
from slotwise_kit.server.arguments import SYNTAX_ERROR
from slotwise_kit.server.command import DENY_OOM, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import FIRST_KEY, key_at

_METRES_IN: Final = {b"m": 1.0, b"km": 1000.0, b"ft": 0.3048, b"mi": 1609.34}


@command("GEOADD", arity=-5, keys=key_at(1, UPDATED), flags=WRITE | DENY_OOM, group="geo")
def geoadd(call: Call, args: list[bytes]) -> Reply:
    """Add named places, or move them."""
    first, options = 2, 0
    while first < len(args) and args[first].upper() in PLACE_OPTIONS:
        options |= PLACE_OPTIONS[args[first].upper()]
        first += 1
    if (len(args) - first) % 3 or (options & ONLY_NEW and options & ONLY_EXISTING):
        raise CommandError(SYNTAX_ERROR)
    request = [b"ZADD", *args[1:first]]
    for position in range(first, len(args), 3):
        point = read_point(args[position], args[position + 1])
        request += (format_double(geo.score_of(point)), args[position + 2])
    return add_members(call, request, 0)


@command("GEOPOS", arity=-2, keys=FIRST_KEY, flags=READ_ONLY, group="geo")
def geopos(call: Call, args: list[bytes]) -> Reply:
    """Give the longitude and latitude of places."""
    return [NULL_ARRAY if point is None else coordinates(point) for point in _points(call, args[1], args[2:])]


@command("GEOHASH", arity=-2, keys=FIRST_KEY, flags=READ_ONLY, group="geo")
def geohash(call: Call, args: list[bytes]) -> Reply:
    """Give the standard geohash of places."""
    return [
        None if point is None else geo.standard_geohash(point) for point in _points(call, args[1], args[2:])
    ]


@command("GEODIST", arity=-4, keys=FIRST_KEY, flags=READ_ONLY, group="geo")
def geodist(call: Call, args: list[bytes]) -> Reply:
    """Give the distance between two places."""
    if len(args) > 5:
        raise CommandError(SYNTAX_ERROR)
    unit_m = read_unit(args[4]) if len(args) == 5 else 1.0
    start, end = _points(call, args[1], args[2:4])
    return None if start is None or end is None else format_distance(geo.distance_m(start, end) / unit_m)


def read_point(longitude: bytes, latitude: bytes) -> geo.Point:
    point = geo.Point(double(longitude), double(latitude))
    if abs(point.longitude) > geo.MAX_LONGITUDE or abs(point.latitude) > geo.MAX_LATITUDE:
        raise CommandError(f"ERR invalid longitude,latitude pair {point.longitude:f},{point.latitude:f}")
    return point


def read_unit(text: bytes) -> float:
    """How many metres a unit is."""
    unit_m = _METRES_IN.get(text.lower())
    if unit_m is None:
        raise CommandError("ERR unsupported unit provided. please use M, KM, FT, MI")
    return unit_m


def format_distance(distance: float) -> bytes:
    return b"%.4f" % distance


def coordinates(point: geo.Point) -> list[Reply]:
    """Doubles, but with the seventeen decimals that Redis gives here."""
    texts = [(b"%.17f" % degrees).rstrip(b"0").rstrip(b".") for degrees in point]
    return [Encoded(encode(text), b",%b\r\n" % text) for text in texts]


def _points(call: Call, key: bytes, members: list[bytes]) -> list[geo.Point | None]:
    value = call.db.lookup_read_as(key, SortedSetValue) or SortedSetValue()
    return [None if score is None else geo.point_of(score) for score in map(value.score, members)]
