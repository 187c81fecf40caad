"""What a player can expect to pay for a match, judged from the pool's latest arrivals.

Those who may meet the player and lie within a distance r come at some rate, so a match's worth of
them takes some time. The *price* is the least, over r, of a share of r and a share of that delay.
The *rescue* time is how long they take to come from as far as expiring would cost.
"""

import math
from typing import Final

from streammatch.costs.metrics import EuclideanMetric, LineMetric, Point, PointMetric
from streammatch.domain.overlap import Choices, clashing_field
from streammatch.domain.party import share_a_region
from streammatch.strategies.base import Arena, Request
from streammatch.strategies.teams.reviews import Review
from streammatch.strategies.teams.state import ForecastState, SampleState
from streammatch.strategies.widening import expiry_cost
from streammatch.timers import NEVER

# Fitted to logs of many shapes and rates. Both shares have a part that falls with the seats.
_OF_RADIUS: Final = 0.08
_OF_DELAY: Final = 0.2
_AND_OVER_SEATS: Final = 0.6
_HASTE: Final = 1.4  # waiting helps less with two sides, and in more dimensions than one
_RESCUE: Final = 0.2  # of the time to gather a match's worth
_AT_A_COLD_START: Final = 0.08  # of the cost of expiring
_SAMPLES: Final = 192
_MOMENTS: Final = 96.0  # the memory of the rate
_RINGS: Final = 48  # each √2 narrower than the last
_ENOUGH_WITHIN: Final = 6.0  # players; a narrower ring's share is extrapolated
_ENOUGH_MOMENTS: Final = 4.0
_SILENCE: Final = 6.0  # usual gaps
_LONGEST: Final = 1e100
_PER_LOG: Final = 2 / math.log(2)
_NARROWING: Final = math.sqrt(0.5)


class _Sample:
    def __init__(
        self, point: Point, size: int, side: int, regions: dict[str, float] | None, choices: Choices
    ) -> None:
        self.point = point
        self.size = size
        self.side = side
        self.regions = regions
        self.choices = choices


class Forecast:
    """Arrivals at one moment count toward the rate only once the next moment has come."""

    def __init__(self, pool: Arena) -> None:
        self.scale = expiry_cost(pool)
        self._pool = pool
        haste = _HASTE if pool.two_sided else 1.0
        if not isinstance(pool.metric, LineMetric | PointMetric):
            haste *= _HASTE
        self._of_radius = haste * (_OF_RADIUS + _AND_OVER_SEATS / pool.shape.seats)
        self._of_delay = haste * (_OF_DELAY + _AND_OVER_SEATS / pool.shape.seats)
        self._samples: list[_Sample] = []
        self._next = 0  # the oldest, once they are full
        self._dimensions = 0
        self._last: float = -NEVER
        self._players_now = 0
        self._players = 0.0  # fading sums over moments
        self._seconds = 0.0
        self._moments = 0.0

    def count(self, request: Request, now: float) -> None:
        if now > self._last > -NEVER:
            fade, gap = 1 - 1 / _MOMENTS, now - self._last
            if self._moments >= _ENOUGH_MOMENTS and gap > 4 * _SILENCE * self.usual_gap():
                fade, gap = 0.25, 4 * _SILENCE * self.usual_gap()  # a night says little of the day
            self._players = fade * self._players + self._players_now
            self._seconds, self._moments = fade * self._seconds + gap, fade * self._moments + 1
            self._players_now = 0
        self._last, self._players_now = now, self._players_now + request.size
        self._dimensions = len(request.point.coordinates)
        party = request.party
        sample = _Sample(request.point, request.size, request.side, party.regions, request.choices)
        if len(self._samples) < _SAMPLES:
            self._samples.append(sample)
        else:
            self._samples[self._next], self._next = sample, (self._next + 1) % _SAMPLES

    def usual_gap(self) -> float:
        """Between moments at which requests arrive; 0 until there have been two."""
        return self._seconds / self._moments if self._moments > 0 else 0.0

    def silent_from(self) -> float:
        """When the traffic will count as having stopped."""
        return self._last + _SILENCE * self.usual_gap()

    def is_weak(self, now: float) -> bool:
        """Whether it has seen too little to promise anyone a match, or the traffic has stopped."""
        return (
            len(self._samples) < min(_SAMPLES, 3 * self._pool.shape.seats)
            or now > self.silent_from()
        )

    def appraise(self, review: Review, slowdown: float) -> None:
        """Set its `price` and its `rescue` time."""
        if self._moments < _ENOUGH_MOMENTS or self._seconds <= 0:
            review.price, review.rescue = _AT_A_COLD_START * self.scale, NEVER
            return
        pool, request = self._pool, review.request
        rings, widest, players = self._rings_around(request)
        rate = self._players / self._seconds / slowdown / players  # for each player sampled
        within = [sum(ring) for ring in rings]
        shares = [max(0.5, count) for count in within]
        thinning = math.pow(_NARROWING, self._spatial_dimensions())
        radius, review.price, review.rescue = widest, NEVER, NEVER
        for ring in range(_RINGS):
            gathering = 0.0
            for side in range(len(rings)):
                if ring > 0:
                    is_counted = within[side] >= _ENOUGH_WITHIN
                    guess = max(within[side], shares[side] * thinning)
                    shares[side] = within[side] if is_counted else guess
                within[side] -= rings[side][ring]
                needed = pool.shape.seats_of(side) - int(side == request.side)
                gathering = max(gathering, needed / (rate * shares[side]))
            gathering = max(gathering, self.usual_gap())
            delay = self._of_delay * pool.delay.cost(min(gathering, _LONGEST))
            review.price = min(review.price, self._of_radius * radius + delay)
            if ring == 0 or radius >= self.scale:
                review.rescue = _RESCUE * gathering
            elif delay >= review.price:
                break
            radius *= _NARROWING

    def snapshot(self) -> ForecastState:
        location = self._pool.metric.location
        samples = [
            SampleState(
                location(s.point), s.size, s.side, s.regions, [sorted(c) for c in s.choices]
            )
            for s in self._samples[self._next :] + self._samples[: self._next]
        ]
        return ForecastState(
            samples=samples,
            dimensions=self._dimensions,
            last=self._last,
            players_now=self._players_now,
            players=self._players,
            seconds=self._seconds,
            moments=self._moments,
        )

    def restore(self, state: ForecastState) -> None:
        for each in state.samples[-_SAMPLES:]:
            point = self._pool.metric.locate(each.location)
            choices = tuple([frozenset(values) for values in each.choices])
            self._samples.append(_Sample(point, each.size, each.side, each.regions, choices))
        self._dimensions, self._last = state.dimensions, state.last
        self._players_now, self._players = state.players_now, state.players
        self._seconds, self._moments = state.seconds, state.moments

    def _spatial_dimensions(self) -> int:
        metric = self._pool.metric
        if isinstance(metric, EuclideanMetric):
            return min(self._dimensions, 8)
        return 1 if isinstance(metric, LineMetric) else 2

    def _rings_around(self, request: Request) -> tuple[list[list[int]], float, int]:
        """The sampled players who may meet it, by side and ring; the widest radius; all players."""
        metric, regions = self._pool.metric, request.party.regions
        distances = [metric.distance(request.point, sample.point) for sample in self._samples]
        widest, players = max(distances), 0
        is_choosy = regions is not None or len(request.choices) > 0
        rings = [[0] * _RINGS for _ in range(2 if self._pool.two_sided else 1)]
        for number, sample in enumerate(self._samples):
            players += sample.size
            if is_choosy and not (
                share_a_region(regions, sample.regions)
                and clashing_field(request.choices, sample.choices) < 0
            ):
                continue
            distance = distances[number]
            if distance <= request.party.max_distance:
                depth = math.log(widest / distance) * _PER_LOG if distance > 0 else NEVER
                rings[sample.side][int(min(depth, _RINGS - 1.0))] += sample.size
        return rings, metric.weight * widest, players
