"""Where in a record a field is: "rider.id", "stops.0.lat", "$key", "$headers.city"."""

import enum
from typing import NamedTuple

VALUE, KEY, HEADERS, TIMESTAMP = "$value", "$key", "$headers", "$timestamp"


class Unset(enum.IntEnum):
    """Protobuf writes nothing for a zero, so a field that reads as one may never have been set."""

    ZERO = 0


class Path(NamedTuple):
    part: str  # of the record
    steps: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Path":
        steps = text.split(".")
        return cls(steps[0], tuple(steps[1:])) if text[0] == "$" else cls(VALUE, tuple(steps))


def follow(value: object, steps: tuple[str, ...]) -> object:
    """What lies at the end of the steps, or None. A name may itself hold dots."""
    at = 0
    while at < len(steps):
        name, at = steps[at], at + 1
        if isinstance(value, dict):
            while name not in value and at < len(steps):
                name, at = f"{name}.{steps[at]}", at + 1
            value = value.get(name)
        elif isinstance(value, list) and name.isdecimal() and int(name) < len(value):
            value = value[int(name)]
        else:
            return None
    return value
