"""What goes into the matcher, and what comes out."""

from typing import Any, Final, Literal, get_args

from msgspec import Struct

DEFAULT_POOL: Final = "default"
OPTIONAL_FIELDS: Final = (
    *("members", "roles", "latencies", "overlap", "min_location", "max_location"),
    *("teams", "all", "proposal"),
)
EventType = Literal["request", "backfill", "update", "cancel", "accept", "decline"]
EVENT_TYPES: Final[tuple[str, ...]] = get_args(EventType)
ARRIVALS: Final = ("request", "backfill")  # the types that are admitted, and so end in a decision


class Event(Struct, frozen=True, gc=False, omit_defaults=True):
    """A request to be matched, or news of one. Times are in seconds."""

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
    avoid: tuple[str, ...] = ()  # once checked a list, so that an update's [] differs from none
    max_distance: float | None = None
    lat: float | None = None  # a way to give `location`; checking an event moves them there
    lon: float | None = None
    # These are read, and checked, only where a pool's config or the event's type asks for them.
    members: Any = None
    roles: Any = None
    latencies: Any = None
    overlap: Any = None  # the lists that `overlap` names, by field; decoding moves them here
    min_location: Any = None
    max_location: Any = None
    teams: Any = None  # of a backfill
    all: Any = None  # of a cancel
    proposal: Any = None  # of an answer to a ready check


class Decision(Struct, frozen=True, gc=False, omit_defaults=True):
    """How requests ended; or a notice that ends nobody, and so has no `requests`.

    `waits`, `sides`, `data`, `players` and `roles` run parallel to `requests`, or to `proposed`.
    `distance` is weighted: a pair's `cost` is `distance` plus the delay cost of each wait.
    """

    type: Literal[
        "match",
        "expired",
        "cancelled",
        "declined",
        "unmatched",
        "proposed",
        "withdrawn",
        "rejected",
    ]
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
    backfill: str | None = None
    proposed: list[str] | None = None
    deadline: float | None = None
    proposal: str | None = None  # the id of the `proposed` notice that this follows
