"""The counters' snapshot. It is stored as arrays: add fields only at the end, with defaults."""

from msgspec import Struct


class CounterState(Struct, array_like=True):
    key: tuple[int | str, ...]  # a number too large for MessagePack is written out
    level_0: float
    level_1: float
    since: float
    occupants: list[str]  # ids, oldest first


def numeric_key(key: tuple[int | str, ...]) -> tuple[int, ...]:
    return tuple(map(int, key))


def storable_key(key: tuple[int, ...]) -> tuple[int | str, ...]:
    if min(key) >= -(2**63) and max(key) < 2**63:
        return key
    return tuple(map(str, key))


class CountersState(Struct, array_like=True):
    """`now`, and each counter's `since`, count from `origin`. `called` have had their last call."""

    signature: str
    origin: float
    now: float
    until_pruning: int
    counters: list[CounterState]
    root: tuple[int | str, ...] | None = None  # of a grid
    called: list[str] = []
