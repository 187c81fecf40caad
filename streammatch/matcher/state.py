"""A matcher's state as plain records.

These are stored in Kafka and in recordings, and every later release must open them: add fields only
at the end, with defaults.
"""

from msgspec import Struct

from streammatch.timers import NEVER


class Ticket(Struct, array_like=True, gc=False):
    """An admission, for the API. It came `after` so many of the decisions that go with it."""

    after: int
    pool: str
    id: str
    order: int
    side: str | None
    players: int
    since: float
    is_backfill: bool


class CooldownState(Struct, array_like=True, gc=False):
    end: float
    owner: str
    other: str


class RecheckState(Struct, array_like=True, gc=False):
    due: float
    owner: str
    other: str
    after: int


class FaultState(Struct):
    """Of a pool whose strategy has failed lately; see `supervisor`."""

    serving: int
    strikes: int
    probation_ends: float


class ProposalState(Struct):
    id: str
    members: list[str]
    teams: list[list[str]] = []  # without its backfill
    backfill: str | None = None
    reason: str = ""
    deadline: float = 0.0
    silent: list[str] = []
    was_extended: bool = False


class SidelinesState(Struct):
    """The last `count` of the pool's requests are aside. `games` has each backfill's review."""

    count: int = 0
    unseen: list[str] = []
    proposals: list[ProposalState] = []
    proposals_made: int = 0
    games: list[tuple[str, float]] = []


class PoolState(Struct):
    """`requests` is a JSON array of events, each with its `since`; two lists run parallel to it."""

    name: str
    fingerprint: str
    born: float
    now: float
    arrivals: int
    requests: bytes
    orders: list[int]
    entered: list[float]
    strategy: bytes  # MessagePack; empty if the requests must be queued anew
    dimensions: int = 0
    departed: list[bytes] = []  # each is MessagePack: a list of ids, and one of their times
    departed_before: list[bytes] = []
    departures_turned: float = -NEVER
    cooldowns: list[CooldownState] = []
    outcomes: list[list[float]] = []
    last_match: float = -NEVER
    rechecks: list[RecheckState] = []
    faults: FaultState | None = None
    sidelines: SidelinesState | None = None

    @classmethod
    def empty(cls, name: str, born: float) -> "PoolState":
        """A pool that fits no config, so that whoever is put in it is queued anew."""
        return cls(
            name=name,
            fingerprint="",
            born=born,
            now=born,
            arrivals=0,
            requests=b"[]",
            orders=[],
            entered=[],
            strategy=b"",
        )


class EngineState(Struct):
    clock: float
    pools: list[PoolState]
