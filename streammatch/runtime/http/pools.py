"""The routes that say who waits, a page at a time."""

import heapq
from typing import Any

from starlette.requests import Request
from starlette.responses import Response

from streammatch.matcher.board import Board, Listing
from streammatch.runtime.clock import WALL_CLOCK
from streammatch.runtime.http.app import JsonReply
from streammatch.runtime.http.replies import path_name, query_name, query_number
from streammatch.runtime.http.requests import standing

PAGE, LARGEST_PAGE = 100, 1000


class PoolRoutes:
    def __init__(self, board: Board) -> None:
        self._board = board

    async def pools(self, call: Request) -> Response:
        now, size, after = WALL_CLOCK(), _page_size(call), query_name(call, "after") or ""
        self._board.trim(now)
        listings = self._board.listings
        names = heapq.nsmallest(size + 1, filter(after.__lt__, listings))
        pools = [_summary(listings[name], now) for name in names[:size]]
        following = names[size - 1] if len(names) > size else None
        return JsonReply({"time": now, "pools": pools, "next": following})

    async def waiting(self, call: Request) -> Response:
        now, size = WALL_CLOCK(), _page_size(call)
        after = int(query_number(call, "after", -1, 0, 2**62))
        listing = self._board.listings.get(path_name(call, "pool"))
        entries = [] if listing is None else listing.page(after, size + 1)
        following = entries[size - 1].order if len(entries) > size else None
        return JsonReply(
            {"requests": [standing(e, now) for e in entries[:size]], "next": following}
        )


def _page_size(call: Request) -> int:
    return int(query_number(call, "limit", PAGE, 1, LARGEST_PAGE))


def _summary(listing: Listing, now: float) -> dict[str, Any]:
    first = [entry.ticket for entry in listing.page(-1, 1) if entry.ticket]
    return {
        "pool": listing.name,
        "waiting": listing.waiting,
        "proposed": listing.proposed,
        "players": listing.players,
        "sides": listing.on_side,
        "oldest_wait": max(0.0, now - first[0].since) if first else None,
        "expected_wait": listing.median_wait(),
    }
