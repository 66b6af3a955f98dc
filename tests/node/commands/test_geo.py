import random

import pytest

from node.store import geo
from node.store.sorted_sets import SortedSetValue
from tests.support.resp import Error


@pytest.fixture
def towns(both):
    both("GEOADD g 24.9384 60.1699 Helsinki 24.7536 59.437 Tallinn 18.0686 59.3293 Stockholm")
    both("GEOADD g 24.1052 56.9496 Riga")


def test_places_read_back_digit_for_digit(both, towns):
    for line in [
        "ZRANGE g 0 -1 WITHSCORES",
        "GEOPOS g Riga nowhere",
        "GEOHASH g Riga nowhere",
        "GEODIST g Riga Tallinn mi",
    ]:
        both(line)


@pytest.mark.parametrize("options", ["", "DESC", "COUNT 2", "COUNT 1 ANY", "ASC WITHCOORD WITHDIST WITHHASH"])
def test_searches(both, towns, options):
    both(f"GEOSEARCH g FROMMEMBER Tallinn BYRADIUS 400 km {options}")
    both(f"GEOSEARCH g FROMLONLAT 22 59 BYBOX 500 300 km {options}")
    both(f"GEORADIUS g 24 58 200 mi {options}")


def test_a_search_can_be_stored_and_names_its_target(both, towns):
    both("GEOSEARCHSTORE out g FROMMEMBER Riga BYRADIUS 300 km STOREDIST")
    both("ZRANGE out 0 -1")
    both("COMMAND GETKEYS GEORADIUS g 0 0 1 m STORE first STOREDIST last")
    both("GEORADIUS g 0 0 1 m STORE out")
    assert both("EXISTS out") == 0


def test_bad_arguments_are_refused(both, towns):
    both("SET s v")
    for line in [
        *(
            "GEOADD g 181 0 a",
            "GEOADD g NX XX 0 0 a",
            "GEODIST g a b yd",
            "GEOPOS s a",
            "GEORADIUS g 0 0 -1 m",
        ),
        *(
            "GEORADIUS g 0 0 1 m ANY",
            "GEORADIUS g 0 0 1 m STORE o WITHDIST",
            "GEORADIUS_RO g 0 0 1 m STORE o",
        ),
        *("GEOSEARCH g BYRADIUS 1 m ASC WITHDIST", "GEOSEARCH g FROMLONLAT 0 0 BYRADIUS 1 m BYBOX 1 1 m"),
    ]:
        both.fails(line)
    assert both.ours("GEORADIUSBYMEMBER g nowhere 1 m") == Error("ERR could not decode requested zset member")


def test_a_search_misses_nothing_at_the_date_line_or_the_poles():
    rng = random.Random(1)

    def anywhere():
        longitude = rng.choice(
            [180, -180, rng.uniform(170, 180), rng.uniform(-180, -170), rng.uniform(-180, 180)]
        )
        latitude = rng.choice([geo.MAX_LATITUDE, rng.uniform(75, 85), rng.uniform(0, 85)])
        return geo.Point(longitude, latitude * rng.choice([1, -1]))

    scores = {b"%d" % number: geo.score_of(anywhere()) for number in range(300)}
    points = {member: geo.point_of(score) for member, score in scores.items()}
    places = SortedSetValue()
    places.put_many(list(scores), list(scores.values()))
    for _ in range(400):
        east, north = (rng.choice([0, float("inf"), *[10 ** rng.uniform(3, 7.4)] * 8]) for _ in range(2))
        is_box = rng.random() < 0.5
        centre = rng.choice([anywhere(), rng.choice(list(points.values()))])
        area = geo.Area(centre, east, north if is_box else east, is_box)
        expected = [member for member, point in points.items() if area.distance_if_inside(point) is not None]
        assert sorted(place.member for place in geo.search(places, area)) == sorted(expected), area
