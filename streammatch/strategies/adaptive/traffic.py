"""How fast requests come to a pool, and how far its past can be trusted.

Arrivals are remembered twice: briefly, to follow a rush hour, and for long, to know rare locations.
Nothing decays in place. Each arrival weighs a little more than the one before instead.
"""

from typing import Final

from streammatch.costs.metrics import PointMetric
from streammatch.strategies.adaptive.state import (
    TrafficCancels,
    TrafficCounts,
    TrafficPace,
    TrafficState,
    TrafficSteadiness,
    TrafficWeights,
)
from streammatch.strategies.base import Arena
from streammatch.timers import NEVER

_FEWEST_REMEMBERED: Final = 40.0
_LONG_MEMORY: Final = 8.0  # times the brief one, at least
_LONG_MEMORY_TTLS: Final = 4.0  # and at least this many ttls
_LEARNING_RATE: Final = 0.03
_LONG_SILENCE: Final = 8.0  # usual gaps
_ENOUGH_ARRIVALS: Final = 8
_BURST: Final = 4  # arrivals at one moment
_BURST_MEMORY: Final = 16  # moments
_SHORTEST_SPAN: Final = 1e-9  # a long run of equal times fades the sum of gaps to nothing
_LARGEST_UNIT: Final = 1e60
_END_OF_PATTERN: Final = 0.35  # times within the span of the memory
_STEADY_WITHIN: Final = 1.5  # times the rate, up or down
_SETTLED_AFTER: Final = 512  # arrivals at a steady rate
_LARGE_CROWD: Final = 16.0
_MOST_SHIFTS: Final = 1.5  # within a ttl: a crowd's short memory says nothing of rare locations


class Traffic:
    """The record of arrivals. `look` turns it into the forecast for a moment."""

    def __init__(self, pool: Arena) -> None:
        self._pool = pool
        self._guessed_gap = 1.0 if pool.ttl == NEVER else pool.ttl / 8  # until one is seen
        self._large_crowd = 0.0 if isinstance(pool.metric, PointMetric) else _LARGE_CROWD
        if pool.two_sided:
            self._large_crowd = NEVER
        self.arrivals = 0
        self._since_silence = 0
        self._at_this_moment = 0
        self._burst_credit = 0
        self._first = 0.0
        self._last = 0.0
        self._crowd = 0.0  # the mean number waiting
        self._gaps = 0.0  # fading count, sum and sum of squares
        self._gap_sum = 0.0
        self._gap_squares = 0.0
        self._cancels = 0.0  # fading too, as are the seconds waited in which they came
        self._exposure = 0.0
        self.brief_unit = 1.0  # what the latest arrival weighs
        self.long_unit = 1.0
        self._brief_total = 0.0
        self._long_total = 0.0
        self._steady_rate = 0.0
        self._steady_for = 0  # arrivals
        self._trust = 0.5  # in the brief memory, as against the long one

        self.brief_rate = 0.0  # arrivals a second, for each unit of weight
        self.long_rate = 0.0
        self.cancel_rate = 0.0  # of each waiting request
        self.lag = 0.0  # seconds before arrivals can be expected again
        self.shift_rate = 0.0  # the rate at which the forecast stops holding
        self.horizon = 0.0  # how far ahead a request without a ttl looks

    def memory(self) -> float:
        """The length of the brief memory, in arrivals: it spans a few waits."""
        return _FEWEST_REMEMBERED + 2 * self._crowd

    def long_silence(self) -> float:
        """A silence this long means that the traffic has stopped."""
        return _LONG_SILENCE * self._usual_gap()

    def has_stopped(self, now: float) -> bool:
        return now - self._last >= self.long_silence()

    def is_known(self, now: float) -> bool:
        """Whether enough has been seen lately to gamble on a forecast."""
        return self._since_silence >= _ENOUGH_ARRIVALS and not self.has_stopped(now)

    def is_crowded(self) -> bool:
        """Whether so many wait that a coarser forecast costs next to nothing.

        With two sides that is never so, as prices follow the queues.
        """
        return self._crowd >= self._large_crowd

    def is_settled(self) -> bool:
        """Whether it is crowded, and has been steady for so long that prices hardly move."""
        return self._steady_for >= _SETTLED_AFTER and self.is_crowded()

    def comes_in_bursts(self) -> bool:
        return self._burst_credit > 0

    def count(self, now: float, ttl: float) -> None:
        """Note the time of an arrival that may wait `ttl` seconds."""
        if self.arrivals == 0:
            self._first = self._last = now
        self.arrivals += 1
        self._since_silence = 1 if self.has_stopped(now) else self._since_silence + 1
        # One quiet night must not pass for the pace of the morning.
        gap = min(now - self._last, max(self.long_silence(), ttl))
        self._last = now
        if gap > 0:
            self._at_this_moment = 0
            self._burst_credit = max(0, self._burst_credit - 1)
        self._at_this_moment += 1
        if self._at_this_moment >= _BURST:
            self._burst_credit = _BURST_MEMORY

        others = len(self._pool.waiting) - 1
        self._crowd += (others - self._crowd) * max(1 / _FEWEST_REMEMBERED, 1 / self.arrivals)
        memory = self.memory()
        fade = 1 - 1 / (memory + self._crowd)
        self._gaps = self._gaps * fade + 1
        self._gap_sum = self._gap_sum * fade + gap
        self._gap_squares = self._gap_squares * fade + gap * gap
        slow_fade = 1 - 1 / (_LONG_MEMORY * memory)
        self._cancels *= slow_fade
        self._exposure = self._exposure * slow_fade + gap * others
        rate = self._rate(now)
        long_memory = max(_LONG_MEMORY * memory, _LONG_MEMORY_TTLS * ttl * rate)
        self.brief_unit /= 1 - 1 / memory
        self.long_unit /= 1 - 1 / long_memory
        self._steady_for += 1
        if not self._steady_rate / _STEADY_WITHIN < rate < self._steady_rate * _STEADY_WITHIN:
            self._steady_rate, self._steady_for = rate, 0

    def count_cancel(self) -> None:
        self._cancels += 1

    def weigh(self, brief: float, long: float) -> None:
        """Add the arrival, trusting more the memory that gave its place the greater share."""
        by_brief = self._trust * brief / max(1.0, self._brief_total)
        by_long = (1 - self._trust) * long / max(1.0, self._long_total)
        if by_long > 0:
            self._trust += _LEARNING_RATE * (by_brief / (by_brief + by_long) - self._trust)
            self._trust = min(0.98, max(0.02, self._trust))
        self._brief_total += self.brief_unit
        self._long_total += self.long_unit

    def needs_rescaling(self) -> bool:
        """Whether it is time to divide all weights by their units, and to call `rescale`."""
        return self.brief_unit > _LARGEST_UNIT

    def rescale(self) -> None:
        self._brief_total /= self.brief_unit
        self._long_total /= self.long_unit
        self.brief_unit = self.long_unit = 1.0

    def look(self, now: float) -> None:
        rate = self._rate(now)
        self.brief_rate = rate * self._trust / self._brief_total
        self.long_rate = rate * (1 - self._trust) / self._long_total
        self.cancel_rate = self._cancels / (self._exposure + self.long_silence())
        silence, gap = now - self._last, self._usual_gap()
        self.lag = max(0.0, silence - 2 * gap)
        if self.comes_in_bursts():  # however fast they come, none comes before the next burst
            self.lag = max(self.lag, gap - silence)
        self.horizon = now - self._first + gap
        if self._pool.two_sided:  # one-sided requests can always fall back on each other
            briefness = self._trust + (1 - self._trust) / _LONG_MEMORY
            shifts = _END_OF_PATTERN * briefness * rate / self.memory()
            span = self.horizon if self._pool.ttl == NEVER else self._pool.ttl
            # Besides, traffic that has lasted t seconds ends at about the rate 1 / t.
            self.shift_rate = min(shifts, _MOST_SHIFTS / span) + 1 / self.horizon

    def snapshot(self) -> TrafficState:
        return TrafficState(
            TrafficCounts(
                self.arrivals, self._since_silence, self._at_this_moment, self._burst_credit
            ),
            TrafficPace(
                self._first, self._last, self._crowd, self._gaps, self._gap_sum, self._gap_squares
            ),
            TrafficWeights(
                self.brief_unit, self.long_unit, self._brief_total, self._long_total, self._trust
            ),
            TrafficCancels(self._cancels, self._exposure),
            TrafficSteadiness(self._steady_rate, self._steady_for),
        )

    def restore(self, state: TrafficState) -> None:
        counts, pace, weights = state.counts, state.pace, state.weights
        self.arrivals, self._since_silence = counts.arrivals, counts.since_silence
        self._at_this_moment, self._burst_credit = counts.at_this_moment, counts.burst_credit
        self._first, self._last, self._crowd = pace.first, pace.last, pace.crowd
        self._gaps, self._gap_sum, self._gap_squares = pace.gaps, pace.gap_sum, pace.gap_squares
        self.brief_unit, self.long_unit = weights.brief_unit, weights.long_unit
        self._brief_total, self._long_total = weights.brief_total, weights.long_total
        self._trust = weights.trust
        self._steady_rate, self._steady_for = state.steady.rate, state.steady.arrivals
        self._cancels, self._exposure = state.cancels.cancels, state.cancels.exposure

    def _rate(self, now: float) -> float:
        span = self._gap_sum if self._gap_squares > 0 else self._guessed_gap
        return self._gaps / max(span + now - self._last, _SHORTEST_SPAN)

    def _usual_gap(self) -> float:
        """The mean length of the gap around a random moment; a burst does not shorten it."""
        return self._gap_squares / self._gap_sum if self._gap_squares > 0 else self._guessed_gap
