"""When synthetic requests arrive: endless, rising times that start near 0."""

import math
from collections.abc import Iterator
from itertools import count
from random import Random

DAY = 86_400.0
BURST_PERIOD = 60.0
TRAP_PERIOD = 1000.0
SURGE_PERIOD = 7200.0
_DAILY_SWING = 0.8
_BURST_SHARE = 0.1  # of each period
_BURST_HEIGHT = 10.0  # times the calm rate
_SURGE_HEIGHT = 8.0  # times the calm rate, on top of it
_SURGE_PEAK = 0.35  # this and the next two are shares of the period
_SURGE_WIDTH = 0.08
_SURGE_LAG = 0.1
_TIDE_SWING = 0.25
_TWIN_GAP = 1e-5  # of the period


def steady(rng: Random, rate: float) -> Iterator[float]:
    """A Poisson process."""
    time = 0.0
    while True:
        time -= math.log(1.0 - rng.random()) / rate
        yield time


def daily(rng: Random, rate: float, period: float) -> Iterator[float]:
    """A rate that swings from 0.2 times its mean at midnight to 1.8 times at noon."""
    peak = 1 + _DAILY_SWING
    for time in steady(rng, rate * peak):
        if rng.random() * peak < 1 - _DAILY_SWING * math.cos(math.tau * time / period):
            yield time


def bursts(rng: Random, rate: float, period: float) -> Iterator[float]:
    """Calm, then ten times that rate for the last tenth of each period; `rate` is the mean."""
    calm = 1 - _BURST_SHARE
    load = calm + _BURST_SHARE * _BURST_HEIGHT
    for even_time in steady(rng, rate):
        periods, phase = divmod(even_time / period, 1.0)
        phase *= load
        if phase > calm:
            phase = calm + (phase - calm) / _BURST_HEIGHT
        yield (periods + phase) * period


def surge(rng: Random, rate: float, period: float) -> Iterator[float]:
    """In each period the first side surges, and the second follows; `rate` is the mean."""
    mean = 2 * (1 + _SURGE_HEIGHT * _SURGE_WIDTH * math.sqrt(math.tau))
    peak = 2 * (1 + _SURGE_HEIGHT)
    for time in steady(rng, rate * peak / mean):
        phase = time / period
        if rng.random() * peak < _surging(phase) + _surging(phase - _SURGE_LAG):
            yield time


def surge_share(phase: float) -> float:
    """The first side's share of a surge's arrivals, after so many periods."""
    return _surging(phase) / (_surging(phase) + _surging(phase - _SURGE_LAG))


def tide_share(phase: float) -> float:
    """Likewise, where each side in turn is up to three times the other."""
    return 0.5 + _TIDE_SWING * math.sin(math.tau * phase)


def _surging(phase: float) -> float:
    return 1 + _SURGE_HEIGHT * math.exp(-0.5 * ((phase % 1 - _SURGE_PEAK) / _SURGE_WIDTH) ** 2)


def trap(period: float) -> Iterator[float]:
    """One arrival, then twins a period apart. Matching at once splits every pair of twins."""
    yield 0.0
    for number in count(1):
        yield number * period
        yield (number + _TWIN_GAP) * period
