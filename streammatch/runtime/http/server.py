"""uvicorn as a guest on a running loop, with limits on what a client can hold."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from typing import Any, cast

import anyio
import httptools
import uvicorn
from anyio.abc import SocketAttribute
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from streammatch.errors import StreammatchError

MAX_HEAD_BYTES = 32 * 1024
MAX_CONNECTIONS = 512  # beside the API's waits and streams
_FILES_FOR_OTHERS = 512  # so that Kafka can still connect
_MOST_PIPELINED = 1000
CLIENT_SECONDS = 10.0  # to send a whole request, or to take a reply
_KEEP_ALIVE = 75.0  # longer than clients and proxies keep an idle connection
_SECONDS_TO_STOP = 1.0


@asynccontextmanager
async def listen(host: str, port: int) -> AsyncIterator[list[socket.socket]]:
    """A socket for each address of the host. uvicorn would end the process if it could not bind."""
    try:
        bound = await anyio.create_tcp_listener(local_host=host, local_port=port)
    except (OSError, UnicodeError) as error:
        raise StreammatchError(f"http: cannot listen on {host}:{port}: {error}") from None
    with ExitStack() as opened:
        async with bound:
            originals = [each.extra(SocketAttribute.raw_socket) for each in bound.listeners]
            sockets = [opened.enter_context(original.dup()) for original in originals]
        yield sockets


def room_for(connections: int) -> int:
    """Raise the limit on open files for so many more. Returns how many it allows."""
    try:
        import resource
    except ImportError:  # Windows
        return connections
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = connections + MAX_CONNECTIONS + _FILES_FOR_OTHERS
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):
            soft_now = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft_now, hard))
            soft = soft_now
        return max(0, connections - (wanted - soft))
    return connections


async def serve(app: ASGIApp, sockets: list[socket.socket], held_open: int = 0) -> None:
    """Serve until cancelled; then drop every connection, so that no client delays the exit."""

    class Connection(_Connection):
        spare = held_open

    config = uvicorn.Config(
        app,
        http=Connection,
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="error",  # below that, any client could fill the log
        access_log=False,
        proxy_headers=False,
        server_header=False,
        headers=[("X-Content-Type-Options", "nosniff")],
        timeout_keep_alive=round(_KEEP_ALIVE),
    )
    server = _GuestServer(config)
    try:
        await server.serve(sockets)
    finally:
        with anyio.move_on_after(_SECONDS_TO_STOP, shield=True):
            await server.drop_clients()


class _GuestServer(uvicorn.Server):
    """Leaves the signals to the daemon, and does not wake ten times a second to look for them."""

    def __init__(self, config: uvicorn.Config) -> None:
        super().__init__(config)
        self.servers = []

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        self.server_state.default_headers = self.config.encoded_headers
        await super().startup(sockets)

    async def main_loop(self) -> None:
        await anyio.sleep_forever()

    async def drop_clients(self) -> None:
        for listener in self.servers:
            listener.close()
        await asyncio.sleep(0)  # for those that were accepted a moment ago
        for connection in list(self.server_state.connections):
            connection.transport.abort()
        await asyncio.sleep(0)  # an abort takes effect in the loop's next turn
        if self.server_state.tasks:
            await asyncio.wait(self.server_state.tasks)


class _OnePacket:
    """The transport of one reply. uvicorn would spend a system call on the head alone."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.close, self.is_closing = transport.close, transport.is_closing
        self._write = transport.write
        self._head: bytes | None = None  # b"" once it has gone

    def write(self, data: bytes) -> None:
        if self._head is None and b"\r\ncontent-length: " in data:  # so the body follows at once
            self._head = data
        else:
            self._write((self._head or b"") + data)
            self._head = b""


class _Connection(HttpToolsProtocol):
    """Drops a slow client: uvicorn itself times only the silence between two requests.

    An endpoint may take as long as it likes. When connections run short, the client that has kept
    us waiting longest makes room, so that idle sockets cannot shut out a health probe.
    """

    spare = 0  # connections, beyond the usual limit
    _timer: asyncio.TimerHandle | None = None
    _running: RequestResponseCycle | None = None
    _waiting_since = 0.0
    _head_bytes = 0  # of a head that is not whole yet
    _is_in_head = True
    _declines_upgrade = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._start_timer()
        if len(self.connections) > MAX_CONNECTIONS + self.spare:
            ours = (each for each in self.connections if isinstance(each, _Connection))
            waiting = (each for each in ours if each._waits_for_client())
            slowest = min(waiting, key=lambda each: each._waiting_since)
            self.connections.discard(slowest)
            slowest.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
        super().connection_lost(exc)
        self._unset_keepalive_if_required()
        if self._running is not None and not self._running.response_complete:
            self._running.disconnected = True  # uvicorn tells only the last of a pipeline
            self._running.message_event.set()

    def data_received(self, data: bytes) -> None:
        if self.timeout_keep_alive_task is not None:  # it was idle until now
            self._unset_keepalive_if_required()
            self._start_timer()
        self._head_bytes += len(data) if self._is_in_head else 0
        try:
            self._parse(data)
            if self._head_bytes > MAX_HEAD_BYTES:
                raise httptools.HttpParserError
        except httptools.HttpParserError:
            self.send_400_response("Invalid HTTP request received.")

    def on_headers_complete(self) -> None:
        self._head_bytes, self._is_in_head = 0, False
        if len(self.pipeline) > _MOST_PIPELINED:
            raise httptools.HttpParserError
        self._declines_upgrade = self.parser.should_upgrade()
        if not self._declines_upgrade:
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._is_in_head = True
        if not self._declines_upgrade:
            super().on_message_complete()

    def on_response_complete(self) -> None:
        self._start_timer()
        super().on_response_complete()

    def pause_writing(self) -> None:
        self._start_timer()
        super().pause_writing()

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        self._running = cycle
        if cycle.scope["method"] != "HEAD":
            cycle.transport = cast(asyncio.Transport, _OnePacket(self.transport))
        super()._start_asgi_task(cycle, app)

    def _parse(self, data: bytes) -> None:
        """Java's client offers HTTP/2 with each first call, and the parser would drop its body."""
        while True:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as upgrade:
                method, version = self.parser.get_method(), self.parser.get_http_version()
                if method == b"CONNECT":
                    raise httptools.HttpParserError from None
                head = [b"%b %b HTTP/%b" % (method, self.url, version.encode())]
                head += [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
                data = b"\r\n".join([*head, b"", data[upgrade.args[0] :]])
                self.parser = httptools.HttpRequestParser(self)

    def _waits_for_client(self) -> bool:
        cycle = self.cycle
        return cycle is None or cycle.more_body or cycle.response_complete or self.flow.write_paused

    def _start_timer(self) -> None:
        """One timer serves many requests: it looks at the time when it rings."""
        self._waiting_since = self.loop.time()
        if self._timer is None:
            self._timer = self.loop.call_later(CLIENT_SECONDS, self._time_is_up)

    def _time_is_up(self) -> None:
        self._timer = None
        left = self._waiting_since + CLIENT_SECONDS - self.loop.time()
        is_idle = self.timeout_keep_alive_task is not None and not self.flow.write_paused
        if left > 0:
            self._timer = self.loop.call_later(left + 0.001, self._time_is_up)
        elif self._waits_for_client() and not is_idle:
            self.transport.abort()
