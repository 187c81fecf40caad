"""Running games that wait for their empty seats to be filled, under whichever strategy.

1. An arrival is offered to the nearest games, and to others in turn, before the strategy sees it.
2. At first a game takes only players who are about as near as its own are to each other.
3. After a few seconds it takes any who cost less than going without. Under `immediate` it takes
   any at once.
4. At its last call it takes fewer than all, if the pool's `smallest` allows that.
"""

from collections import OrderedDict
from typing import Final, cast

from streammatch.domain.lineup import Lineup
from streammatch.domain.request import Request
from streammatch.strategies.base import Arena
from streammatch.strategies.index import Index
from streammatch.strategies.teams.filling import Filling
from streammatch.strategies.teams.shelves import Shelves
from streammatch.strategies.widening import default_base
from streammatch.timers import NEVER, Timer, TimerHeap, last_instant

PATIENCE: Final = 5.0  # seconds
_NEAREST: Final = 4
_IN_TURN: Final = 1
_REASON: Final = "fills the empty seats of a running game"


class Game(Timer):
    """A backfill. It is `due` for its next review."""

    def __init__(self, request: Request) -> None:
        super().__init__(request.order)
        self.request = request


class Backfills:
    """It must be told of everyone who enters or leaves the pool's `waiting`."""

    def __init__(self, pool: Arena, takes_any: bool) -> None:
        self.games: OrderedDict[Request, Game] = OrderedDict()  # in turn
        self.reviews = TimerHeap()
        self._pool = pool
        self._takes_any = takes_any
        self._by_location = Index(pool)
        self._singles = Index(pool)  # who waits in a pool of pairs
        self._shelves = None if pool.teamwork is None else Shelves(pool, pool.teamwork.rules)
        for request in pool.waiting.values():
            self.add_player(request)

    def add_player(self, request: Request) -> None:
        if self._shelves is None:
            self._singles.add(request)
        else:
            self._shelves.add(request)

    def remove_player(self, request: Request) -> None:
        if self._shelves is None:
            self._singles.remove(request)
        else:
            self._shelves.remove(request)

    def open(self, request: Request, review_at: float) -> None:
        game = self.games[request] = Game(request)
        self._by_location.add(request)
        self.reviews.schedule(game, review_at)

    def close(self, request: Request) -> None:
        game = self.games.pop(request, None)
        if game is not None:
            self._by_location.remove(request)
            self.reviews.remove(game)

    def offer(self, player: Request, now: float) -> Lineup | None:
        """A game that this player completes."""
        if not self.games:
            return None
        pool = self._pool
        side = pool.shape.partner_side(player.side) if pool.shape.is_pair else 0
        for near in self._by_location.around(player, side, _NEAREST):
            lineup = self._lineup(near.request, player, now)
            if lineup is not None:
                return lineup
        for _ in range(_IN_TURN if len(self.games) > _NEAREST else 0):
            request = next(iter(self.games))
            self.games.move_to_end(request)
            self.reviews.schedule(self.games[request], now)
        return None

    def review(self, now: float) -> Lineup | None:
        """Of the game that is due."""
        game = cast(Game, self.reviews.first())
        request, cooldowns = game.request, self._pool.rules.cooldowns.queue
        moments = [request.since + PATIENCE, last_instant(request.due)]
        if cooldowns:
            moments.append(cooldowns[-1].end)
        self.reviews.schedule(game, min([NEVER, *[at for at in moments if at > now]]))
        return self._lineup(request, None, now)

    def _lineup(self, game: Request, needed: Request | None, now: float) -> Lineup | None:
        if self._shelves is None:
            lineup = self._partner(game, needed, now)
        else:
            lineup = self._teammates(game, needed, self._shelves, now)
        return lineup if lineup is not None and self._is_worth_it(lineup, game, now) else None

    def _partner(self, game: Request, needed: Request | None, now: float) -> Lineup | None:
        assert game.seated is not None
        first, second = game.seated
        seat = (first + second)[0]
        if needed is None:
            found = self._singles.nearest(seat)
            needed = found[0].request if found else None
        if needed is None or not self._pool.rules.allow(seat, needed, now):
            return None
        return Lineup([[], [needed]] if first else [[needed], []], _REASON, game)

    def _teammates(
        self, game: Request, needed: Request | None, shelves: Shelves, now: float
    ) -> Lineup | None:
        pool, shape = self._pool, self._pool.shape
        assert pool.teamwork is not None
        if needed is not None and not pool.rules.allow(game, needed, now):
            return None
        candidates = [] if needed is None else [needed]
        if needed is None or game.size + needed.size < shape.seats:
            candidates += [each for each in shelves.far(game) if each is not needed]
        filling = Filling(pool.teamwork, game, candidates, shape.two_sided)
        is_last = now >= last_instant(game.due)
        for players in sorted(shape.sizings, reverse=True) if is_last else [shape.seats]:
            for sizes in shape.sizings[players]:
                lineup = filling.best(sizes, needed is not None, now, _REASON)
                if lineup is not None:
                    return lineup
        return None

    def _is_worth_it(self, lineup: Lineup, game: Request, now: float) -> bool:
        if self._takes_any:
            return True
        pool = self._pool
        is_patient = now < min(game.since + PATIENCE, last_instant(game.due))
        allowed = 0.0 if is_patient else game.size * pool.billing.still_to_pay(game, now)
        excess = 0.0
        for member in lineup.members:
            if member is not game:
                excess += self._excess(member, game)
                each = default_base(pool) if is_patient else pool.billing.still_to_pay(member, now)
                allowed += member.size * each
        return excess <= allowed

    def _excess(self, member: Request, game: Request) -> float:
        """By how much its players are further from the game's than those are from each other."""
        pool = self._pool
        if pool.teamwork is None:
            return pool.distance(member, game)
        usual = game.party.inner_distance / max(1, game.size * (game.size - 1) // 2)
        distance = pool.teamwork.billing.between(member, game) / game.size
        return pool.metric.weight * max(0.0, distance - member.size * usual)
