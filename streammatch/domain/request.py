"""A request while it waits."""

from typing import Any

from streammatch.costs.metrics import Point
from streammatch.domain.overlap import NO_CHOICES, Choices
from streammatch.domain.party import NO_PARTY, NOBODY, Party
from streammatch.timers import NEVER, Timer


class Request(Timer):
    """A waiting request. It expires at `due`; `order` counts its pool's arrivals.

    In a team pool it brings `size` players, who are in `party`. A backfill, which no strategy
    sees, has those who are in its game as `seated`: a request for each, by team.
    `slot` is the strategy's to use. All else is read-only.
    """

    __slots__ = (
        "avoid",
        "choices",
        "data",
        "entered",
        "event",
        "id",
        "max_distance",
        "max_location",
        "min_location",
        "owner",
        "party",
        "point",
        "seated",
        "side",
        "since",
        "size",
        "slot",
        "stamp",
        "ttl",
    )

    def __init__(
        self, id: str, order: int, side: int, point: Point, since: float, entered: float
    ) -> None:
        super().__init__(order)
        self.id = id
        self.side = side  # 0 or 1; always 0 in a one-sided pool
        self.point = point
        self.since = since  # when its wait began: at or before `entered`
        self.entered = entered
        self.owner: str | None = None
        self.avoid: frozenset[str] = NOBODY
        self.max_distance: float = NEVER
        self.min_location: float = -NEVER  # of its partners, on a line
        self.max_location: float = NEVER
        self.choices: Choices = NO_CHOICES
        self.party: Party = NO_PARTY
        self.size = 1
        self.seated: list[list[Request]] | None = None
        self.event: Any = None  # of a party or a backfill: what an update is applied to
        self.stamp: float | None = None  # by which a redelivery is known: its event's time
        self.ttl: float | None = None  # its own, if it brought one
        self.data: Any = None
        self.slot: Any = None

    def copy(self) -> "Request":
        """The same request, in no heap and with an empty slot."""
        twin = Request(self.id, self.order, self.side, self.point, self.since, self.entered)
        twin.stamp, twin.data = self.stamp, self.data
        twin.take_terms(self)
        if self.party.players:
            twin.party, twin.size = self.party.copy(), self.size
        return twin

    def take_terms(self, other: "Request") -> None:
        """Expire when the other does, and be under the same rules."""
        self.due, self.ttl, self.choices = other.due, other.ttl, other.choices
        self.owner, self.avoid, self.max_distance = other.owner, other.avoid, other.max_distance
        self.min_location, self.max_location = other.min_location, other.max_location

    def become(self, other: "Request") -> None:
        """Take over all that an update can change."""
        self.take_terms(other)
        self.side, self.point, self.data = other.side, other.point, other.data
        self.party, self.size = other.party, other.size
        self.seated, self.event = other.seated, other.event

    def owners(self) -> list[str]:
        """Whose request it is. A backfill is not that of its players."""
        if self.party.players and self.seated is None:
            return sorted(self.party.owners)
        return [] if self.owner is None else [self.owner]

    def takes(self, lowest: float, highest: float) -> bool:
        """Whether partners at these locations on a line are within its range."""
        return self.min_location <= lowest and highest <= self.max_location

    def is_senior_to(self, other: "Request") -> bool:
        """Whether it has waited longer; or as long, and entered first."""
        return self.since < other.since or (self.since == other.since and self.order < other.order)
