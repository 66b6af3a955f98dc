"""Places as sorted-set scores, and searches around a point.

The map is a grid of 2**26 by 2**26 cells. A score interleaves the bits of a cell's column and row, so
each cell of any coarser grid is one range of scores. The constants, and the order in which floating-point
steps round, are Redis's: scores and distances must come out the same to the last digit.
"""

import math
from collections.abc import Iterator
from typing import Final, NamedTuple

from node.store.sorted_sets import SortedSetValue

MAX_LONGITUDE: Final = 180.0
MAX_LATITUDE: Final = 85.05112878  # Where the square Mercator map ends.

_FINEST_LEVEL: Final = 26
# On the map's far edges scores pass 2**53, where a double cannot tell one finest cell from the next.
_FINEST_SEARCH_LEVEL: Final = 25
_EARTH_RADIUS_M: Final = 6372797.560856
_HALF_MAP_WIDTH_M: Final = 20037726.37
_RADIANS_PER_DEGREE: Final = math.pi / 180.0
_BASE32: Final = b"0123456789bcdefghjkmnpqrstuvwxyz"
_SEARCH_BATCH: Final = 256

# Steps east and north from the centre's cell, in the order that Redis gives unsorted results.
_VISITING_ORDER: Final = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)]
_SPREAD_MASKS: Final = [
    0x5555555555555555,
    0x3333333333333333,
    0x0F0F0F0F0F0F0F0F,
    0x00FF00FF00FF00FF,
    0x0000FFFF0000FFFF,
    0x00000000FFFFFFFF,
]


class Point(NamedTuple):
    longitude: float
    latitude: float


class Place(NamedTuple):
    member: bytes
    score: float
    point: Point
    distance_m: float


class Area(NamedTuple):
    """A circle, whose two reaches are its radius, or a box, whose reaches are half its sides."""

    centre: Point
    reach_east_m: float
    reach_north_m: float
    is_box: bool

    def distance_if_inside(self, point: Point) -> float | None:
        if not self.is_box:
            distance = distance_m(self.centre, point)
            return distance if distance <= self.reach_east_m else None
        corner = Point(self.centre.longitude, point.latitude)
        if (
            distance_m(corner, self.centre) > self.reach_north_m
            or distance_m(point, corner) > self.reach_east_m
        ):
            return None
        return distance_m(self.centre, point)


def score_of(point: Point) -> float:
    return float(_cell_code(point, MAX_LATITUDE))


def point_of(score: float) -> Point:
    """The middle of a score's cell. Any score gives some point, since ZADD can write to the same key."""
    code = int(score) if math.isfinite(score) else 0
    return Point(_middle(_gather(code >> 1), MAX_LONGITUDE), _middle(_gather(code), MAX_LATITUDE))


def standard_geohash(point: Point) -> bytes:
    """Eleven characters. A score has the bits for ten, so the last is always zero."""
    code = _cell_code(point, 90.0)
    return bytes([_BASE32[(code >> shift) & 31] for shift in range(47, 0, -5)]) + b"0"


def distance_m(start: Point, end: Point) -> float:
    """Along a great circle, by the haversine formula."""
    start_latitude = start.latitude * _RADIANS_PER_DEGREE
    end_latitude = end.latitude * _RADIANS_PER_DEGREE
    east = math.sin((end.longitude * _RADIANS_PER_DEGREE - start.longitude * _RADIANS_PER_DEGREE) / 2)
    if east == 0:
        return _EARTH_RADIUS_M * abs(end_latitude - start_latitude)
    north = math.sin((end_latitude - start_latitude) / 2)
    haversine = north * north + math.cos(start_latitude) * math.cos(end_latitude) * east * east
    return 2.0 * _EARTH_RADIUS_M * math.asin(min(math.sqrt(haversine), 1.0))


def search(places: SortedSetValue, area: Area) -> Iterator[Place]:
    """The places within an area, found by looking at the few cells that cover it."""
    level = _search_level(area)
    shift = 2 * (_FINEST_LEVEL - level)
    for column, row in _covering_cells(area, level):
        code = _interleave(column, row)
        start = places.count_scores_below(float(code << shift), False)
        stop = places.count_scores_below(float((code + 1) << shift), False)
        for batch in range(start, stop, _SEARCH_BATCH):
            members, scores = places.slice(batch, min(batch + _SEARCH_BATCH, stop))
            for member, score in zip(members, scores, strict=True):
                point = point_of(score)
                distance = area.distance_if_inside(point)
                if distance is not None:
                    yield Place(member, score, point, distance)


def _search_level(area: Area) -> int:
    """A grid on which the area reaches no further than the cells next to its centre's."""
    radius_m = math.hypot(area.reach_east_m, area.reach_north_m) if area.is_box else area.reach_east_m
    if radius_m == 0:
        return _FINEST_SEARCH_LEVEL
    doublings = math.ceil(math.log2(_HALF_MAP_WIDTH_M) - math.log2(min(radius_m, _HALF_MAP_WIDTH_M)))
    latitude = abs(area.centre.latitude)
    level = min(doublings - 1 - (latitude > 66) - (latitude > 80), _FINEST_SEARCH_LEVEL)
    while level > 1:
        column, row = _cell(area.centre, level)
        columns, rows = _span(area, level)
        if max(column - columns[0], columns[-1] - column, row - rows[0], rows[-1] - row) <= 1:
            return level
        level -= 1
    return 1


def _covering_cells(area: Area, level: int) -> list[tuple[int, int]]:
    side = 1 << level
    column, row = _cell(area.centre, level)
    columns, rows = _span(area, level)
    nearest = [(column + east, row + north) for east, north in _VISITING_ORDER]
    cells: dict[tuple[int, int], None] = {}
    for x, y in nearest + [(x, y) for x in columns for y in rows]:
        if x in columns and y in rows:
            cells[x % side, y] = None
            if x % side == 0:
                cells[side, y] = None  # Longitude 180 itself lies in a column beyond the last.
    return list(cells)


def _span(area: Area, level: int) -> tuple[range, range]:
    """The columns and rows that an area can touch. Columns run on past the date line."""
    longitude, latitude = area.centre
    north = area.reach_north_m / _EARTH_RADIUS_M / _RADIANS_PER_DEGREE
    # A distance spans the most longitude on the edge that is nearest to a pole.
    narrowing = math.cos(min(abs(latitude) + north, MAX_LATITUDE) * _RADIANS_PER_DEGREE)
    half_chord = math.sin(min(area.reach_east_m / _EARTH_RADIUS_M, math.pi) / 2)
    east = 2 * math.asin(min(half_chord / narrowing, 1.0)) / _RADIANS_PER_DEGREE
    first_column, first_row = _cell(Point(longitude - east, max(latitude - north, -MAX_LATITUDE)), level)
    last_column, last_row = _cell(Point(longitude + east, min(latitude + north, MAX_LATITUDE)), level)
    return range(first_column, last_column + 1), range(first_row, last_row + 1)


def _cell(point: Point, level: int) -> tuple[int, int]:
    return _index(point.longitude, MAX_LONGITUDE, level), _index(point.latitude, MAX_LATITUDE, level)


def _cell_code(point: Point, max_latitude: float) -> int:
    column = _index(point.longitude, MAX_LONGITUDE, _FINEST_LEVEL)
    return _interleave(column, _index(point.latitude, max_latitude, _FINEST_LEVEL))


def _index(degrees: float, limit: float, level: int) -> int:
    return math.floor((degrees + limit) / (2 * limit) * (1 << level))


def _middle(index: int, limit: float) -> float:
    low = -limit + index / (1 << _FINEST_LEVEL) * (2 * limit)
    high = -limit + (index + 1) / (1 << _FINEST_LEVEL) * (2 * limit)
    return min((low + high) / 2, limit)


def _interleave(column: int, row: int) -> int:
    return _spread(column) << 1 | _spread(row)


def _spread(bits: int) -> int:
    """Move bit n to bit 2n."""
    for power in range(4, -1, -1):
        bits = (bits | bits << (1 << power)) & _SPREAD_MASKS[power]
    return bits


def _gather(bits: int) -> int:
    """Move bit 2n to bit n."""
    bits &= _SPREAD_MASKS[0]
    for power in range(5):
        bits = (bits | bits >> (1 << power)) & _SPREAD_MASKS[power + 1]
    return bits
