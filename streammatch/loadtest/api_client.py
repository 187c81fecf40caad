"""Just enough of an HTTP client to load the API: a general one would be the bottleneck."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import NamedTuple
from urllib.parse import urlsplit

import anyio
import httptools
import msgspec

from streammatch.errors import ConfigError, StreammatchError, quote
from streammatch.events import Decision, Event, encode_json

_CONNECTIONS = 16  # of one producer
_TIMEOUT = 30.0
_decode = msgspec.json.Decoder(Decision).decode


class Address(NamedTuple):
    host: str
    port: int
    is_secure: bool
    headers: bytes

    @classmethod
    def of(cls, url: str, token: str | None) -> "Address":
        try:
            parts = urlsplit(url if "://" in url else f"http://{url}")
            port = parts.port or (443 if parts.scheme == "https" else 80)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.username:
                raise ValueError
        except ValueError:
            raise ConfigError("--url must be such as http://127.0.0.1:9464") from None
        headers = f"Host: {parts.netloc}\r\nContent-Type: application/json\r\n"
        headers += f"Authorization: Bearer {token}\r\n" if token else ""
        return cls(parts.hostname, port, parts.scheme == "https", headers.encode())


class Connection:
    """The `on_` methods are the parser's."""

    def __init__(
        self, address: Address, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._address = address
        self._reader = reader
        self._writer = writer
        self._parser = httptools.HttpResponseParser(self)
        self._body = bytearray()
        self._has_head = self._is_whole = False

    def on_headers_complete(self) -> None:
        self._has_head = True

    def on_body(self, chunk: bytes) -> None:
        self._body += chunk

    def on_message_complete(self) -> None:
        self._is_whole = True

    async def post(self, event: Event) -> Decision | None:
        """A refusal comes back as the rejection that it would be in a stream."""
        self._ask(b"POST /v1/requests", encode_json(event))
        while not self._is_whole:
            await self._read(_TIMEOUT)
        status = self._parser.get_status_code()
        if status == 202:
            return None
        cause, reason = self._refusal()
        if status not in (400, 409, 413, 429):
            raise StreammatchError(f"the API answers {status}: {reason}")
        return Decision("rejected", "", event.pool, time.time(), [], cause=cause, request=event.id)

    async def open_stream(self) -> None:
        self._ask(b"GET /v1/decisions", b"")
        while not self._has_head or not (self._is_whole or self._parser.get_status_code() == 200):
            await self._read(_TIMEOUT)
        if self._is_whole:
            raise StreammatchError(
                f"the API answers {self._parser.get_status_code()}: {self._refusal()[1]}"
            )

    async def follow(self, see: Callable[[list[Decision]], None]) -> None:
        while not self._is_whole:
            await self._read(None)
            *lines, self._body = self._body.split(b"\n")
            see([_decode(line[6:]) for line in lines if line.startswith(b"data: ")])
        raise StreammatchError(
            "the daemon dropped the stream of decisions, as it was read too slowly"
        )

    def _ask(self, line: bytes, body: bytes) -> None:
        self._body, self._has_head, self._is_whole = bytearray(), False, False
        head = b"%b HTTP/1.1\r\n%bContent-Length: %d\r\n\r\n" % (
            line,
            self._address.headers,
            len(body),
        )
        self._writer.write(head + body)

    async def _read(self, seconds: float | None) -> None:
        try:
            async with asyncio.timeout(seconds):
                if not (data := await self._reader.read(1 << 16)):
                    raise ConnectionError("it closed the connection")
            self._parser.feed_data(data)
        except (OSError, httptools.HttpParserError) as error:
            raise StreammatchError(f"the daemon does not answer: {error or 'timed out'}") from None

    def _refusal(self) -> tuple[str, str]:
        try:
            reply = json.loads(self._body)
            return str(reply["cause"]), str(reply["reason"])
        except (ValueError, KeyError, TypeError):
            return "unknown", f"{quote(bytes(self._body))}; is [api] in its config?"


@asynccontextmanager
async def connect(address: Address, count: int = _CONNECTIONS) -> AsyncIterator[list[Connection]]:
    streams = []
    try:
        try:
            with anyio.fail_after(_TIMEOUT):
                for _ in range(count):
                    streams.append(
                        await asyncio.open_connection(
                            address.host, address.port, ssl=address.is_secure or None
                        )
                    )
        except OSError as error:
            where = f"{address.host}:{address.port}"
            raise StreammatchError(
                f"no daemon answers at {where} ({error}); start `streammatch run --api`"
            ) from None
        yield [Connection(address, *each) for each in streams]
    finally:
        for _, writer in streams:
            writer.transport.abort()


class Poster:
    """Events of one id go in order, and a batch waits for the one before it."""

    def __init__(
        self, connections: list[Connection], see: Callable[[list[Decision]], None]
    ) -> None:
        self._connections = connections
        self._see = see
        self._turn = anyio.Lock()

    async def send(self, events: list[Event]) -> None:
        lanes: list[list[Event]] = [[] for _ in self._connections]
        for event in events:
            lanes[hash(event.id) % len(lanes)].append(event)
        async with self._turn, anyio.create_task_group() as tasks:
            for connection, lane in zip(self._connections, lanes, strict=True):
                if lane:
                    tasks.start_soon(self._send_in_turn, connection, lane)

    async def _send_in_turn(self, connection: Connection, events: list[Event]) -> None:
        for event in events:
            if rejection := await connection.post(event):
                self._see([rejection])
