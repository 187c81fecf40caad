"""Distances between locations that are not known ahead: a point, a line, a space, the globe."""

import math
from collections.abc import Mapping
from typing import Final

from mypy_extensions import mypyc_attr

from streammatch.errors import EventError, quote
from streammatch.events import written_number

EARTH_RADIUS_KM: Final = 6371.0088
MAX_COORDINATE: Final = 1e15
MAX_DIMENSIONS: Final = 4096
_RADIANS: Final = math.pi / 180


class Point:
    """A checked location.

    (x, y, z) place it in the spatial index; see `Metric.at_least`. `site` numbers a location of a
    finite metric. `coordinates` are a Euclidean vector, or (lat, lon).
    """

    __slots__ = ("coordinates", "site", "x", "y", "z")

    def __init__(
        self, x: float, y: float, z: float, site: int, coordinates: tuple[float, ...]
    ) -> None:
        self.x = x
        self.y = y
        self.z = z
        self.site = site
        self.coordinates = coordinates

    def coincides(self, other: "Point") -> bool:
        """Whether both are the very same location."""
        return self is other or (
            self.x == other.x and self.site == other.site and self.coordinates == other.coordinates
        )


ORIGIN: Final = Point(0.0, 0.0, 0.0, 0, ())


@mypyc_attr(allow_interpreted_subclasses=True)
class Metric:
    """A space of locations. `weight` turns a distance in its own unit into a cost."""

    def __init__(self, weight: float) -> None:
        self.weight = weight

    def locate(self, location: object) -> Point:
        """Check an event's location, or raise `EventError`."""
        raise NotImplementedError

    def location(self, point: Point) -> object:
        """The inverse of `locate`."""
        raise NotImplementedError

    def distance(self, a: Point, b: Point) -> float:
        """The true distance, before `weight`."""
        raise NotImplementedError

    def at_least(self, dx: float, dy: float, dz: float) -> float:
        """A lower bound on the distance of two points whose x, y and z differ by this much."""
        return math.sqrt(dx * dx + dy * dy + dz * dz)


class PointMetric(Metric):
    """Everyone is in the same place; locations are ignored."""

    def locate(self, location: object) -> Point:
        return ORIGIN

    def location(self, point: Point) -> object:
        return None

    def distance(self, a: Point, b: Point) -> float:
        return 0.0


class LineMetric(Metric):
    """A number, such as a rating."""

    def locate(self, location: object) -> Point:
        return Point(_coordinate("location", location), 0.0, 0.0, 0, ORIGIN.coordinates)

    def location(self, point: Point) -> object:
        return point.x

    def distance(self, a: Point, b: Point) -> float:
        return abs(a.x - b.x)


class EuclideanMetric(Metric):
    """A list of numbers. With `dimensions` 0, it is for each pool to keep to one length."""

    def __init__(self, weight: float, dimensions: int = 0) -> None:
        super().__init__(weight)
        self.dimensions = dimensions

    def locate(self, location: object) -> Point:
        if not isinstance(location, list | tuple) or not location:
            raise bad_location("a list of numbers", location)
        if len(location) > MAX_DIMENSIONS:
            message = f"location has {len(location)} numbers; at most {MAX_DIMENSIONS}"
            raise EventError("too_large", message)
        if self.dimensions and len(location) != self.dimensions:
            raise bad_location(f"a list of {self.dimensions} numbers", location)
        vector = tuple([_coordinate("each part of location", part) for part in location])
        y = vector[1] if len(vector) > 1 else 0.0
        z = vector[2] if len(vector) > 2 else 0.0
        return Point(vector[0], y, z, 0, vector)

    def location(self, point: Point) -> object:
        return list(point.coordinates)

    def distance(self, a: Point, b: Point) -> float:
        if len(a.coordinates) > 3:
            return math.dist(a.coordinates, b.coordinates)
        return self.at_least(a.x - b.x, a.y - b.y, a.z - b.z)


class GeoMetric(Metric):
    """Great-circle kilometres. Points are held in 3-D, where no date line or pole is special."""

    def locate(self, location: object) -> Point:
        if not isinstance(location, dict | Mapping):
            raise bad_location('{"lat": ..., "lon": ...}', location)
        lat = _degrees("lat", location.get("lat"), 90.0)
        lon = _degrees("lon", location.get("lon"), 180.0)
        if lat == 0.0 and lon == 0.0:
            raise EventError("bad_location", "lat 0, lon 0 stands for a missing position")
        ring = EARTH_RADIUS_KM * math.cos(lat * _RADIANS)
        x, y = ring * math.cos(lon * _RADIANS), ring * math.sin(lon * _RADIANS)
        return Point(x, y, EARTH_RADIUS_KM * math.sin(lat * _RADIANS), 0, (lat, lon))

    def location(self, point: Point) -> object:
        return {"lat": point.coordinates[0], "lon": point.coordinates[1]}

    def distance(self, a: Point, b: Point) -> float:
        sine = self.at_least(a.x - b.x, a.y - b.y, a.z - b.z) / (2 * EARTH_RADIUS_KM)
        if sine < 0.003:  # under 38 km the series is exact to the last digit, and much quicker
            square = sine * sine
            return 2 * EARTH_RADIUS_KM * sine * (1 + square * (1 / 6 + square * 0.075))
        return 2 * EARTH_RADIUS_KM * math.asin(min(sine, 1.0))


def bad_location(expected: str, location: object) -> EventError:
    """The error for a location of the wrong shape."""
    if location is None:
        return EventError("bad_location", f"location is missing; it must be {expected}")
    return EventError("bad_location", f"location must be {expected}, not {quote(location)}")


def _coordinate(field: str, value: object) -> float:
    if type(value) is float:
        if -MAX_COORDINATE <= value <= MAX_COORDINATE:
            return value
    elif value is None:
        raise EventError("bad_location", f"{field} is missing; it must be a number")
    elif type(value) is int and -(10**15) <= value <= 10**15:
        return float(value)
    number = written_number(field, value, "bad_location")
    if abs(number) > MAX_COORDINATE:
        raise EventError("bad_location", f"{field} is {number:g}; at most {MAX_COORDINATE:g}")
    return number


def _degrees(field: str, value: object, limit: float) -> float:
    degrees = _coordinate(field, value)
    if abs(degrees) > limit:
        raise EventError("bad_location", f"{field} is {degrees:g}, outside -{limit:g} to {limit:g}")
    return degrees
