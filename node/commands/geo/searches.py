"""GEOSEARCH, and the older GEORADIUS family, which says the same things in fixed positions."""

from itertools import islice
from typing import Final

from node.commands.arguments import double
from node.commands.collection_parts import READ
from node.commands.geo.places import coordinates, format_distance, read_point, read_unit
from node.commands.options import read_options, stored_key
from node.commands.sorted_sets.ranges import TARGET_AND_SOURCE, store_sorted_set
from node.core.call import Call
from node.dispatch.table import command
from node.store import geo
from node.store.sorted_sets import SortedSetValue
from slotwise_kit.resp.replies import CommandError, Reply
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer
from slotwise_kit.server.command import DENY_OOM, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import FIRST_KEY, Keys, key_at

# Options, each with the number of values that follow it.
_DETAILS: Final = {b"WITHDIST": 0, b"WITHHASH": 0, b"WITHCOORD": 0}
_COMMON: Final = {**_DETAILS, b"ANY": 0, b"ASC": 0, b"DESC": 0, b"COUNT": 1}
_RADIUS_STORING: Final = {**_COMMON, b"STORE": 1, b"STOREDIST": 1}
_SEARCH: Final = {**_COMMON, b"FROMMEMBER": 1, b"FROMLONLAT": 2, b"BYRADIUS": 2, b"BYBOX": 3}
_SEARCH_STORING: Final = {**_SEARCH, b"STOREDIST": 0}

_RIVALS: Final = {
    b"FROMMEMBER": b"FROMLONLAT",
    b"FROMLONLAT": b"FROMMEMBER",
    b"BYRADIUS": b"BYBOX",
    b"BYBOX": b"BYRADIUS",
}


def _source_and_target(options_at: int) -> Keys:
    return key_at(1, READ) + stored_key(options_at, _RADIUS_STORING)


@command("GEOSEARCH", arity=-7, keys=FIRST_KEY, flags=READ_ONLY, group="geo")
def geosearch(call: Call, args: list[bytes]) -> Reply:
    """Find the places within a circle or a box."""
    search = _Search(call, args[1])
    search.read_options(args[2:], _SEARCH)
    return search.run(args[0])


@command("GEOSEARCHSTORE", arity=-8, keys=TARGET_AND_SOURCE, flags=WRITE | DENY_OOM, group="geo")
def geosearchstore(call: Call, args: list[bytes]) -> Reply:
    """Store the places within a circle or a box."""
    search = _Search(call, args[2], target=args[1])
    search.read_options(args[3:], _SEARCH_STORING)
    return search.run(args[0])


@command("GEORADIUS_RO", arity=-6, keys=FIRST_KEY, flags=READ_ONLY, group="geo")
@command("GEORADIUS", arity=-6, keys=_source_and_target(6), flags=WRITE | DENY_OOM, group="geo")
def georadius(call: Call, args: list[bytes]) -> Reply:
    """Find the places within a distance of a point."""
    search = _Search(call, args[1])
    search.apply(b"FROMLONLAT", args[2:4])
    search.apply(b"BYRADIUS", args[4:6])
    search.read_options(args[6:], _radius_options(call))
    return search.run(args[0])


@command("GEORADIUSBYMEMBER_RO", arity=-5, keys=FIRST_KEY, flags=READ_ONLY, group="geo")
@command("GEORADIUSBYMEMBER", arity=-5, keys=_source_and_target(5), flags=WRITE | DENY_OOM, group="geo")
def georadiusbymember(call: Call, args: list[bytes]) -> Reply:
    """Find the places within a distance of another."""
    search = _Search(call, args[1])
    search.apply(b"FROMMEMBER", args[2:3])
    # Redis does not look at the radius if there is nothing to search.
    search.apply(b"BYRADIUS", args[3:5] if search.places else [b"0", b"m"])
    search.read_options(args[5:], _radius_options(call))
    return search.run(args[0])


def _radius_options(call: Call) -> dict[bytes, int]:
    return _COMMON if call.command.flags & READ_ONLY else _RADIUS_STORING


class _Search:
    def __init__(self, call: Call, key: bytes, target: bytes | None = None) -> None:
        self.places = call.db.lookup_read_as(key, SortedSetValue) or SortedSetValue()
        self._call = call
        self._target = target
        self._is_searchstore = target is not None
        self._given: set[bytes] = set()
        self._centre = geo.Point(0.0, 0.0)
        self._reach = (0.0, 0.0)  # East and north, in the request's unit.
        self._unit_m = 1.0
        self._order = b""
        self._count: int | None = None
        self._stores_distance = False

    def read_options(self, options: list[bytes], offered: dict[bytes, int]) -> None:
        for option, values in read_options(options, offered):
            if _RIVALS.get(option) in self._given:
                raise CommandError(SYNTAX_ERROR)
            self.apply(option, values)

    def apply(self, option: bytes, values: list[bytes]) -> None:
        self._given.add(option)
        match option:
            case b"FROMLONLAT":
                self._centre = read_point(*values)
            case b"FROMMEMBER" if self.places:
                score = self.places.score(values[0])
                if score is None:
                    raise CommandError("ERR could not decode requested zset member")
                self._centre = geo.point_of(score)
            case b"BYRADIUS" | b"BYBOX":
                self._reach = _read_radius(values[0]) if option == b"BYRADIUS" else _read_box(*values[:2])
                self._unit_m = read_unit(values[-1])
            case b"ASC" | b"DESC":
                self._order = option
            case b"COUNT":
                self._count = integer(values[0])
                if self._count <= 0:
                    raise CommandError("ERR COUNT must be > 0")
            case b"STORE" | b"STOREDIST":
                self._target = values[0] if values else self._target
                self._stores_distance = option == b"STOREDIST"

    def run(self, name: bytes) -> Reply:
        self._check_options(to_text(name))
        found = self._find()
        if self._target is None:
            return [self._describe(place) for place in found]
        scores = [
            place.distance_m / self._unit_m if self._stores_distance else place.score for place in found
        ]
        event = b"geosearchstore" if self._is_searchstore else b"georadiusstore"
        return store_sorted_set(self._call, self._target, [place.member for place in found], scores, event)

    def _check_options(self, name: str) -> None:
        if self._target is not None and not self._given.isdisjoint(_DETAILS):
            storing = "GEOSEARCHSTORE" if self._is_searchstore else "STORE option in GEORADIUS"
            raise CommandError(
                f"ERR {storing} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )
        if self._given.isdisjoint((b"FROMMEMBER", b"FROMLONLAT")):
            raise CommandError(f"ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for {name}")
        if self._given.isdisjoint((b"BYRADIUS", b"BYBOX")):
            raise CommandError(f"ERR exactly one of BYRADIUS and BYBOX can be specified for {name}")
        if b"ANY" in self._given and self._count is None:
            raise CommandError("ERR the ANY argument requires COUNT argument")

    def _find(self) -> list[geo.Place]:
        east, north = self._reach
        area = geo.Area(self._centre, east * self._unit_m, north * self._unit_m, b"BYBOX" in self._given)
        takes_any = b"ANY" in self._given
        found = list(islice(geo.search(self.places, area), self._count if takes_any else None))
        if self._order or (self._count and not takes_any):
            found.sort(key=lambda place: place.distance_m, reverse=self._order == b"DESC")
        return found[: self._count]

    def _describe(self, place: geo.Place) -> Reply:
        details: list[Reply] = []
        if b"WITHDIST" in self._given:
            details.append(format_distance(place.distance_m / self._unit_m))
        if b"WITHHASH" in self._given:
            details.append(int(place.score))
        if b"WITHCOORD" in self._given:
            details.append(coordinates(place.point))
        return [place.member, *details] if details else place.member


def _read_radius(text: bytes) -> tuple[float, float]:
    radius = double(text, "ERR need numeric radius")
    if radius < 0:
        raise CommandError("ERR radius cannot be negative")
    return radius, radius


def _read_box(width_text: bytes, height_text: bytes) -> tuple[float, float]:
    width, height = (
        double(width_text, "ERR need numeric width"),
        double(height_text, "ERR need numeric height"),
    )
    if width < 0 or height < 0:
        raise CommandError("ERR height or width cannot be negative")
    return width / 2, height / 2
