"""What goes into the matcher, and what comes out."""

from typing import Any, Final, Literal

from msgspec import Struct

DEFAULT_POOL: Final = "default"
OPTIONAL_FIELDS: Final = ("members", "roles", "latencies", "overlap")


class Event(Struct, frozen=True, gc=False, omit_defaults=True):
    """A request to be matched, or the cancellation of one. Times are in seconds."""

    id: str | None = None
    type: str = "request"
    time: float | None = None
    pool: str = DEFAULT_POOL
    side: str | None = None
    location: Any = None
    since: float | None = None
    ttl: float | None = None
    data: Any = None
    owner: str | None = None
    avoid: tuple[str, ...] = ()
    max_distance: float | None = None
    lat: float | None = None  # a way to give `location`; checking an event moves them there
    lon: float | None = None
    # Only a pool whose config asks for them reads these, and checks them.
    members: Any = None
    roles: Any = None
    latencies: Any = None
    overlap: Any = None  # the lists that `overlap` names, by field; decoding moves them here


class Decision(Struct, frozen=True, gc=False, omit_defaults=True):
    """How requests ended, or why an event was not admitted.

    `waits`, `sides`, `data`, `players` and `roles` run parallel to `requests`. `distance` is
    weighted, so that a pair's `cost` is `distance` plus the delay cost of each wait.
    """

    type: Literal["match", "expired", "cancelled", "unmatched", "rejected"]
    id: str
    pool: str | None
    time: float
    requests: list[str]
    waits: list[float] | None = None
    distance: float | None = None
    cost: float | None = None
    reason: str = ""
    sides: list[str] | None = None
    data: list[Any] | None = None
    cause: str | None = None
    request: str | None = None
    line: int | None = None
    topic: str | None = None
    partition: int | None = None
    offset: int | None = None
    teams: list[list[str]] | None = None
    players: list[int] | None = None
    imbalance: float | None = None
    spread: float | None = None
    gap: float | None = None
    roles: list[list[str]] | None = None
    region: str | None = None
    chosen: dict[str, str] | None = None
