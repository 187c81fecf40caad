"""The `traceparent` headers of waiting requests, which are handed on with their decisions."""

from collections.abc import Iterable, Sequence
from typing import Any, Final

from streammatch.events import Decision, Event
from streammatch.kafka.formats import Trace

_HEADER: Final = "traceparent"
_LONGEST: Final = 256  # one of today's version has 55 bytes


class Traces:
    def __init__(self) -> None:
        self._parents: dict[tuple[str, str], bytes] = {}  # by pool and id
        self._changes: dict[tuple[str, str], bytes | None] = {}

    def has_any(self) -> bool:
        return bool(self._parents)

    def has_one(self, headers: Sequence[Any]) -> bool:
        return _parent_in(headers) is not None

    def note(self, request: Event, headers: Sequence[Any]) -> None:
        parent = _parent_in(headers)
        if parent is not None:
            key = (request.pool, request.id or "")
            self._parents[key] = self._changes[key] = parent

    def of_decision(self, pool: str, decision: Decision) -> list[tuple[str, bytes]]:
        """A header for each of its requests that came with one. A notice leaves them in place."""
        if decision.proposed is None:
            return self.take(pool, decision.requests)
        parents = [self._parents.get((pool, id)) for id in decision.proposed]
        return [(_HEADER, parent) for parent in parents if parent is not None]

    def take(self, pool: str, ids: list[str]) -> list[tuple[str, bytes]]:
        headers: list[tuple[str, bytes]] = []
        for id in ids:
            parent = self._parents.pop((pool, id), None)
            if parent is not None:
                self._changes[pool, id] = None
                headers.append((_HEADER, parent))
        return headers

    def take_changes(self) -> list[Trace]:
        changes, self._changes = self._changes, {}
        return [Trace(key[0], key[1], parent) for key, parent in changes.items()]

    def snapshot(self) -> list[Trace]:
        return [Trace(key[0], key[1], parent) for key, parent in self._parents.items()]

    def restore(self, changes: Iterable[Trace]) -> None:
        for pool, id, parent in changes:
            if parent is None:
                self._parents.pop((pool, id), None)
            else:
                self._parents[pool, id] = parent


def _parent_in(headers: Sequence[Any]) -> bytes | None:
    parent: bytes | None = None
    for name, content in headers:
        if name == _HEADER and content and len(content) <= _LONGEST:
            parent = content
    return parent
