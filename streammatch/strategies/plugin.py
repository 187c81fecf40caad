"""A plugin at arm's length. This module stays plain Python, so every install treats one alike.

A plugin sees copies of the requests, in an arena of its own. Whatever it does to those, the pool's
own records stay whole; and whatever it returns is checked here before compiled code relies on it.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

from streammatch.errors import StrategyError, quote
from streammatch.strategies.base import Arena, Request, Strategy, View
from streammatch.timers import NEVER

_LONGEST_SENTENCE = 10_000
_AS_GOOD_AS_NEVER = 1e100  # and beyond this, a wait's cost could overflow


class _Mirror(View):
    """The pool as the plugin sees it."""

    def __init__(self, pool: Arena) -> None:
        super().__init__(pool)
        self.name = getattr(pool, "name", "")
        self.sides = list(getattr(pool, "sides", ()))
        self._pool = pool
        self._is_open = False  # for matches
        self._leaving: Request | None = None
        self._copies: dict[Request, Request] = {}
        self._originals: dict[Request, Request] = {}

    def pair(self, a: Request, b: Request, reason: object) -> None:
        self.match([[a], [b]], reason)

    def match(self, teams: Iterable[Iterable[Request]], reason: object) -> None:
        if not self._is_open:
            raise StrategyError("made a match in a method that must make none")
        originals = [[self._original(request) for request in team] for team in teams]
        self._pool.match(originals, _sentence(reason))
        for team in originals:
            for request in team:
                self._forget(request)

    def _original(self, copy: Request) -> Request:
        original = self._originals.get(copy)
        if original is None or original is self._leaving:
            raise StrategyError(f"matched {quote(getattr(copy, 'id', copy))}, which is not waiting")
        return original

    def _copy(self, request: Request) -> Request:
        copy = self._copies[request] = request.copy()
        self._originals[copy] = request
        self.show(copy)
        return copy

    def _put_in_order(self) -> None:
        """A plugin is promised `waiting` in order of arrival."""
        copies = sorted(self._copies.items(), key=lambda pair: pair[0].order)
        self.waiting.clear()
        self.waiting.update({request.id: copy for request, copy in copies})

    def _forget(self, request: Request) -> None:
        del self._originals[self._copies.pop(request)]
        self.waiting.pop(request.id, None)
        self.waiting_on_side[request.side] -= 1


class Plugin(Strategy):
    """Stands between the pool and an instance of `kind`."""

    def __init__(self, kind: Callable[..., Any], pool: Arena, /, **options: Any) -> None:
        super().__init__(pool)
        self._mirror = _Mirror(pool)
        self._newest = -1
        self.instance = kind(self._mirror, **options)

    def add(self, request: Request, now: float) -> None:
        mirror = self._mirror
        copy = mirror._copy(request)
        if request.order < self._newest:
            mirror._put_in_order()
        self._newest = max(self._newest, request.order)
        self._act(self.instance.add, now, copy)

    def remove(self, request: Request, now: float) -> None:
        mirror = self._mirror
        mirror._leaving = request
        self._act(self.instance.remove, now, mirror._copies[request])
        mirror._forget(request)
        mirror._leaving = None

    def before_update(self, request: Request, now: float) -> None:
        """The plugin sees a `remove` and an `add`; the request keeps its place in `waiting`."""
        mirror = self._mirror
        mirror._leaving = request
        self._act(self.instance.remove, now, mirror._copies[request])
        del mirror._originals[mirror._copies[request]]
        mirror.waiting_on_side[request.side] -= 1

    def after_update(self, request: Request, now: float) -> None:
        self._mirror._leaving = None
        self._act(self.instance.add, now, self._mirror._copy(request))

    def reconsider(self, request: Request, now: float) -> None:
        self._act(self.instance.reconsider, now, self._mirror._copies[request])

    def wake(self, now: float) -> None:
        self._act(self.instance.wake, now)

    def next_deadline(self) -> float:
        due = self.instance.next_deadline()
        if not hasattr(due, "__float__") or math.isnan(due):
            raise StrategyError(f"gave {quote(due)} as its next deadline; math.inf means never")
        return float(due) if due < _AS_GOOD_AS_NEVER else NEVER

    def snapshot(self) -> Any:
        return self.instance.snapshot()

    def restore(self, state: Any, now: float) -> None:
        self._mirror.now = now
        for request in sorted(self.pool.waiting.values(), key=lambda request: request.order):
            self._mirror._copy(request)
            self._newest = request.order
        self.instance.restore(state, now)

    def explain(self, request: Request, now: float) -> str:
        sentence = self.instance.explain(self._mirror._copies[request], now)
        return "" if sentence is None else _sentence(sentence)

    def _act(self, method: Callable[..., object], now: float, *request: Request) -> None:
        self._mirror.now, self._mirror._is_open = now, True
        method(*request, now)
        self._mirror._is_open = False


def _sentence(text: object) -> str:
    """Text that fits a decision, and that can be encoded."""
    return str(text)[:_LONGEST_SENTENCE].encode(errors="backslashreplace").decode()
