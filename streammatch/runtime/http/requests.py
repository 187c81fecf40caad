"""The routes of one request: create it, ask after it, change it, answer for it."""

import os
from collections.abc import Awaitable, Callable
from typing import Any

from msgspec import Raw
from msgspec.structs import replace
from starlette.requests import Request
from starlette.responses import Response

from streammatch.errors import EventError, quote
from streammatch.events import (
    ARRIVALS,
    DEFAULT_POOL,
    Event,
    decode_event,
    encode_json,
)
from streammatch.matcher.board import PROPOSED, WAITING, Entry
from streammatch.matcher.engine import NOT_PROPOSED, NOT_WAITING
from streammatch.runtime.clock import WALL_CLOCK
from streammatch.runtime.http.app import JsonReply
from streammatch.runtime.http.replies import body_of, path_name, query_name, query_number
from streammatch.runtime.http.waits import Waits
from streammatch.runtime.service import Service

LONGEST_WAIT = 120.0
Endpoint = Callable[[Request], Awaitable[Response]]

_LONGEST_WAIT_FOR_THE_UNKNOWN = 10.0
# A call that finds its own result is a retry.
_RESULT_OF = {"cancel": "cancelled", "accept": "match", "decline": "declined"}
# Of one id in several pools, the one that is meant.
_RANKS = {PROPOSED: 0, WAITING: 1, "match": 2}


class RequestRoutes:
    def __init__(self, service: Service, most_waits: int) -> None:
        self._service = service
        self._board = service.board
        self._overlap = service.specs.overlap
        self.waits = Waits(most_waits)
        service.board.on_change = self.waits.notify

    async def create(self, call: Request) -> Response:
        event = decode_event(await body_of(call), overlap=self._overlap)
        pool = query_name(call, "pool")
        if pool is not None:
            if event.pool not in (DEFAULT_POOL, pool):
                raise EventError("bad_field", "the event and the address name different pools")
            event = replace(event, pool=pool)
        if event.type not in ARRIVALS:
            await self._service.send(event)
        elif event.id is None:
            event = replace(event, id=os.urandom(16).hex())
            await self._service.send(event)
        elif all(known.status == "rejected" for known in self._board.find(event.id, event.pool)):
            await self._service.send(event)
        return _accepted(event)

    async def one(self, call: Request) -> Response:
        if call.method == "PATCH":
            fields = decode_event(await body_of(call), overlap=self._overlap)
            return await self._act(call, replace(fields, type="update"))
        if call.method == "DELETE":
            return await self._act(call, Event(type="cancel"))
        return await self._get(call)

    async def accept(self, call: Request) -> Response:
        return await self._act(call, Event(type="accept", proposal=query_name(call, "proposal")))

    async def decline(self, call: Request) -> Response:
        return await self._act(call, Event(type="decline", proposal=query_name(call, "proposal")))

    async def _get(self, call: Request) -> Response:
        id, pool = path_name(call, "id"), query_name(call, "pool")
        seconds = query_number(call, "wait", 0.0, 0, LONGEST_WAIT)
        last_seen = query_name(call, "status")
        give_up = WALL_CLOCK() + seconds
        entry = await self._find(call, id, pool, min(seconds, _LONGEST_WAIT_FOR_THE_UNKNOWN))
        if last_seen is None:  # a proposal that came between two calls must not be slept through
            is_news = entry.status == PROPOSED and not entry.was_told
        else:
            is_news = entry.status != last_seen
        if entry.ticket is not None and not is_news:
            pool, decision = entry.listing.name, entry.decision

            def has_changed() -> bool:
                return any(each.decision != decision for each in self._board.find(id, pool))

            await self.waits.until(has_changed, id, give_up - WALL_CLOCK(), call)
            entry = next(iter(self._board.find(id, pool)), entry)
        entry.was_told = True
        decision_now = None if entry.decision is None else Raw(entry.decision)
        return JsonReply(standing(entry, WALL_CLOCK()) | {"decision": decision_now})

    async def _act(self, call: Request, event: Event) -> Response:
        id, lag = path_name(call, "id"), self._service.lag
        pool = query_name(call, "pool") or (None if event.pool == DEFAULT_POOL else event.pool)
        if lag and pool is not None and not self._board.find(id, pool):
            # It may have been posted through another daemon, and goes first on the same partition.
            event = replace(event, id=id, pool=pool)
        else:
            entry = await self._find(call, id, pool, 0.0)
            event = replace(event, id=id, pool=entry.listing.name)
            if event.type in ("accept", "decline"):
                await self.waits.until(lambda: entry.status != WAITING, id, lag, call)
                entry.was_told = True
            if entry.status == _RESULT_OF.get(event.type):
                return _accepted(event)
            if entry.ticket is None:
                raise EventError(NOT_WAITING, f"{quote(id)} has ended: {entry.status}")
            if event.type in ("accept", "decline") and entry.status != PROPOSED:
                raise EventError(NOT_PROPOSED, f"{quote(id)} is in no proposal")
        await self._service.send(event)
        return _accepted(event)

    async def _find(self, call: Request, id: str, pool: str | None, patience: float) -> Entry:
        board, lag = self._board, self._service.lag
        board.trim(WALL_CLOCK())
        await self.waits.until(
            lambda: bool(board.find(id, pool)), id, lag and max(lag, patience), call
        )
        found = board.find(id, pool)
        if not found:
            kept = f"an outcome is kept for {self._service.settings.keep_outcomes:g} s"
            raise EventError("not_found", f"no request {quote(id)} is known; {kept}")
        first = min(map(_rank, found))
        found = [entry for entry in found if _rank(entry) == first]
        if len(found) > 1 and found[0].ticket is not None:
            raise EventError("ambiguous", f"{quote(id)} waits in {len(found)} pools; add ?pool=")
        return found[-1]


def standing(entry: Entry, now: float) -> dict[str, Any]:
    fields: dict[str, Any] = {"id": entry.id, "pool": entry.listing.name, "status": entry.status}
    if (ticket := entry.ticket) is not None:
        fields["type"] = "backfill" if ticket.is_backfill else "request"
        fields |= {"side": ticket.side, "players": ticket.players}
        fields |= {
            "waited": max(0.0, now - ticket.since),
            "expected_wait": entry.expected_wait(now),
        }
    return fields


def _rank(entry: Entry) -> tuple[int, bool]:
    return _RANKS.get(entry.status, len(_RANKS)), entry.listing.name != DEFAULT_POOL


def _accepted(event: Event) -> Response:
    body = encode_json({"id": event.id, "pool": event.pool}) + b"\n"
    return Response(body, 202, media_type="application/json")
