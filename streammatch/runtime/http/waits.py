"""Calls that wait for news of a request."""

import asyncio
from collections.abc import Callable

from starlette.requests import Request

from streammatch.errors import EventError


class Waits:
    def __init__(self, most: int) -> None:
        self.count = 0
        self._most = most
        self._by_id: dict[str, set[asyncio.Future[None]]] = {}

    def notify(self, id: str) -> None:
        for news in self._by_id.get(id, ()):
            _resolve(news)

    async def until(
        self, is_done: Callable[[], bool], id: str, seconds: float, call: Request
    ) -> None:
        """Return when it `is_done`, the time is up or the caller has gone."""
        if seconds <= 0 or is_done():
            return
        if self.count >= self._most:
            raise EventError(
                "too_many_waits", f"{self.count} calls are waiting; raise api.max_waits"
            )
        loop = asyncio.get_running_loop()
        news: asyncio.Future[None] = loop.create_future()
        is_over = False

        def end(*_: object) -> None:
            nonlocal is_over
            is_over = True
            _resolve(news)

        timer, leaving = loop.call_later(seconds, end), loop.create_task(until_gone(call))
        leaving.add_done_callback(end)
        self.count += 1
        try:
            while not (is_over or is_done()):
                news = loop.create_future()
                self._by_id.setdefault(id, set()).add(news)
                try:
                    await news
                finally:
                    self._by_id[id].remove(news)
                    if not self._by_id[id]:
                        del self._by_id[id]
        finally:
            self.count -= 1
            timer.cancel()
            leaving.cancel()


async def until_gone(call: Request) -> None:
    while (await call.receive())["type"] != "http.disconnect":
        pass


def _resolve(news: asyncio.Future[None]) -> None:
    if not news.done():
        news.set_result(None)
