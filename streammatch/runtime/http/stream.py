"""Decisions as server-sent events.

Every reader follows the board's one list of posts, so none has a buffer of its own. An event's id
is the position reached in each shard, and so means the same to every daemon.
"""

import asyncio
import re
from collections.abc import AsyncIterator

from starlette.requests import Request
from starlette.responses import Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from streammatch.errors import EventError
from streammatch.runtime.http.replies import query_name, query_number
from streammatch.runtime.service import Service

MOST_RECENT = 1000
CURSOR = r"^[0-9a-f]{1,32}(-[0-9a-f]{1,32})*$"

_POSTS_AT_ONCE = 500
_BYTES_AT_ONCE = 64 * 1024
_GATHER = 0.02  # seconds
_HEARTBEAT = 15.0
_HEADERS = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
_EVENT_STREAM = "text/event-stream"


class DecisionStreams:
    def __init__(self, service: Service) -> None:
        self.count = 0
        self._board = service.board
        self._most = service.settings.max_streams
        self._news = asyncio.Event()
        self._turn = asyncio.Lock()  # one reader is served in a turn of the loop, however many lag
        service.on_posts = self._news.set

    async def open(self, call: Request) -> Response:
        board, pool = self._board, query_name(call, "pool")
        recent = int(query_number(call, "recent", 0, 0, MOST_RECENT))
        after = call.headers.get("last-event-id") or call.query_params.get("after")
        if after is None:
            number, cursor = board.first + len(board.posts), board.heads.copy()
            while recent and number > board.first:
                number, recent = number - 1, recent - 1
                cursor[board.posts[number].shard] = board.posts[number].position - 1
        else:
            number, cursor = board.first, self._cursor(after)
        if self.count >= self._most:
            raise EventError("too_many_streams", f"{self.count} are open; raise api.max_streams")
        if call.method == "HEAD":
            return Response(media_type=_EVENT_STREAM)
        self.count += 1
        return _Stream(self, self._events(number, cursor, pool))

    def _cursor(self, id: str) -> list[int]:
        if not re.fullmatch(CURSOR, id):
            raise EventError("bad_field", "that is not the id of an event of this stream")
        cursor, floors = [int(part, 16) for part in id.split("-")], self._board.floors
        if len(cursor) != len(floors) or any(map(int.__lt__, cursor, floors)):
            raise EventError("gone", "some decisions since that event are no longer kept")
        return cursor

    async def _events(
        self, number: int, cursor: list[int], pool: str | None
    ) -> AsyncIterator[bytes]:
        board = self._board
        yield b"id: %b\n\n" % _id_of(cursor)
        while not any(map(int.__lt__, cursor, board.floors)):  # else it has fallen too far behind
            if number < board.first + len(board.posts):
                async with self._turn:
                    number, chunk = self._read(max(number, board.first), cursor, pool)
                    await asyncio.sleep(0)
                if chunk:
                    yield chunk
                continue
            self._news.clear()
            try:
                async with asyncio.timeout(_HEARTBEAT):
                    await self._news.wait()
                await asyncio.sleep(_GATHER)
            except TimeoutError:
                yield b": still here\n\n"

    def _read(self, number: int, cursor: list[int], pool: str | None) -> tuple[int, bytes]:
        board, chunk = self._board, bytearray()
        if any(map(int.__lt__, cursor, board.floors)):
            return number, b""
        end = min(number + _POSTS_AT_ONCE, board.first + len(board.posts))
        while number < end and len(chunk) < _BYTES_AT_ONCE:
            post, number = board.posts[number], number + 1
            if post.position > cursor[post.shard]:
                cursor[post.shard] = post.position
                if pool is None or post.pool == pool:
                    chunk += b"id: %b\ndata: %b\n\n" % (_id_of(cursor), post.line)
        return number, bytes(chunk)


class _Stream(StreamingResponse):
    def __init__(self, streams: DecisionStreams, events: AsyncIterator[bytes]) -> None:
        super().__init__(events, headers=_HEADERS, media_type=_EVENT_STREAM)
        self._streams = streams

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._streams.count -= 1


def _id_of(cursor: list[int]) -> bytes:
    return b"-".join([b"%x" % position for position in cursor])
