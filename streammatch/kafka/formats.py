"""What the daemon stores in its own topics. Every later release must read it.

An entry is MessagePack, cut into chunks that each fit a record. A chunk starts with ten bytes:
the format version, the chunk's index, and the number of chunks (big-endian u16, u32, u32).
Readers ignore fields that they do not know, so new ones need only a default.
"""

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec
from msgspec import Struct

from streammatch.errors import StateError
from streammatch.matcher.state import EngineState, Ticket
from streammatch.topics.decisions import Registration

FORMAT = 1
_HEADER = struct.Struct(">HII")
# A record that takes an offset and says nothing: as a chunk without a beginning, it is skipped.
BARRIER = _HEADER.pack(FORMAT, 2**32 - 2, 2**32 - 1)


class Offset(NamedTuple):
    """The next offset to read in a partition."""

    topic: str
    partition: int
    offset: int


class Traffic(Struct, omit_defaults=True):
    """The serial numbers of the last forward-topic records sent to each shard, and read from it."""

    sent: dict[int, int] = {}
    read: dict[int, int] = {}

    def update(self, newer: "Traffic") -> None:
        self.sent |= newer.sent
        self.read |= newer.read


class Trace(NamedTuple):
    """The `traceparent` header of a request that waits; None once it has ended."""

    pool: str
    id: str
    parent: bytes | None


class Admitted(Struct, array_like=True):
    """Events that entered at `time`, and their records' timestamps in ms: two JSON arrays."""

    time: float
    events: bytes
    sent: bytes


class Notice(Struct, array_like=True, frozen=True):
    """A proposal that was made; or that was withdrawn, or became a match."""

    pool: str
    proposal: str
    members: list[str]
    is_open: bool


class Delta(Struct, tag="delta"):
    """The facts of one transaction: what came in, and what ended, in order.

    Each part of `ended` is a JSON object that lists ids by pool.
    """

    clock: float
    admitted: list[Admitted]
    ended: list[bytes]
    offsets: list[Offset]
    traffic: Traffic | None = None  # the numbers that changed
    notices: list[Notice] = []
    traces: list[Trace] = []


class Snapshot(Struct, tag="snapshot"):
    """A whole shard. `recorded` is when a snapshot last went to the record topic."""

    shards: int
    state: EngineState
    offsets: list[Offset]
    recorded: float
    topic_ids: dict[str, bytes] = {}  # of the topics that `offsets` are in, where known
    traffic: Traffic | None = None  # None if its writer did not count
    traces: list[Trace] = []
    registration: Registration | None = None  # of the decisions' Avro schema


class ForwardedRecord(Struct, array_like=True, gc=False):
    """An input record. If its topic has a mapping, `value` is the event that was made of it."""

    offset: int
    timestamp: int
    value: bytes
    headers: list[tuple[str, bytes | None]] = []
    key: bytes | None = None
    original: bytes | None = None  # the value as it came, if it was mapped


class Parcel(Struct, tag="parcel"):
    """Records of one input partition, on their way to their pools' shard.

    One that `is_handover` holds the requests of one pool, which were admitted on the sending shard.
    """

    topic: str
    partition: int
    records: list[ForwardedRecord]
    is_handover: bool = False


class Bulletin(Struct, tag="bulletin"):
    """For the API: admissions, and decisions as JSON Lines. In a roll call: all who wait, and the
    notices of their proposals.
    """

    tickets: list[Ticket]
    decisions: bytes
    is_roll_call: bool = False


Entry = Delta | Snapshot | Parcel | Bulletin
_decoder = msgspec.msgpack.Decoder(Entry)


def to_chunks(entry: Entry, size: int = 1 << 30) -> list[bytes]:
    whole = msgspec.msgpack.encode(entry)
    starts = range(0, len(whole), size)
    return [
        _HEADER.pack(FORMAT, index, len(starts)) + whole[start : start + size]
        for index, start in enumerate(starts)
    ]


def ends_entry(chunk: bytes | None) -> bool:
    """Also true of what is no chunk at all, so that an `Assembler` gets to refuse it."""
    if chunk is None or len(chunk) < _HEADER.size or chunk[0]:
        return True
    _, index, count = _HEADER.unpack_from(chunk)
    return bool(index + 1 >= count)


class Assembler:
    """Joins the chunks of one partition. Those whose beginning is no longer there are skipped."""

    def __init__(self, place: str) -> None:
        self._place = place
        self._parts: list[bytes] = []

    def entries(self, chunks: Iterable[bytes | None]) -> Iterator[Entry]:
        for chunk in chunks:
            if chunk is None or len(chunk) < _HEADER.size or chunk[0]:
                raise StateError(f"{self._place} holds a record that streammatch did not write")
            version, index, count = _HEADER.unpack_from(chunk)
            if version > FORMAT:
                problem = f"{self._place} has format {version}, and this release reads {FORMAT}"
                raise StateError(f"{problem}; upgrade streammatch")
            if index == 0:
                self._parts = []
            if index == len(self._parts):
                self._parts.append(chunk[_HEADER.size :])
            if len(self._parts) == count:
                whole, self._parts = b"".join(self._parts), []
                try:
                    yield _decoder.decode(whole)
                except (ValueError, RecursionError) as error:
                    raise StateError(f"{self._place} is damaged: {error}") from None
