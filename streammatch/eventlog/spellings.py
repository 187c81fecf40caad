"""Names in a log that must be equal for requests to meet, and are only nearly so."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from operator import attrgetter
from typing import TYPE_CHECKING

from streammatch.errors import EventError
from streammatch.events import Event, read_field
from streammatch.tables.names import LookAlikes

if TYPE_CHECKING:
    from streammatch.config import Config

_pool = attrgetter("pool")


class Spellings:
    def __init__(self, config: Config, tell: Callable[[str], None]) -> None:
        self._pools = LookAlikes("pools", tell, config.pools)
        self._lists = {name: LookAlikes(name, tell) for name in config.overlap_fields()}
        self._regions = LookAlikes("regions", tell)
        self._has_regions = any(pool.regions for pool in config.every_pool())

    def see(self, events: list[Event | EventError]) -> None:
        try:
            pools = dict.fromkeys(map(_pool, events))
        except AttributeError:
            pools = {event.pool: None for event in events if isinstance(event, Event)}
        self._pools.see_all(pools)
        for event in events if self._lists or self._has_regions else ():
            if isinstance(event, Event):
                with suppress(EventError):  # its pool will say so
                    self._see_lists(event)

    def _see_lists(self, event: Event) -> None:
        if isinstance(lists := read_field("overlap", event.overlap), dict):
            for name, alike in self._lists.items():
                alike.see_all(_names_in(lists.get(name)))
        if self._has_regions:
            self._regions.see_all(_names_in(read_field("latencies", event.latencies)))
            members = read_field("members", event.members)
            for member in members if isinstance(members, list) else ():
                if isinstance(member, dict):
                    self._regions.see_all(_names_in(member.get("latencies")))


def _names_in(listed: object) -> Iterator[str]:
    names = listed if isinstance(listed, list | tuple | dict) else [listed]
    return (name for name in names if isinstance(name, str))
