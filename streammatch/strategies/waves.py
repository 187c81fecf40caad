"""When the waves of `batch` come: on each multiple of its interval."""

import math
from typing import Final

from streammatch.strategies.base import Arena
from streammatch.strategies.widening import expiry_cost

_COUNTABLE: Final = 2.0**53  # from here up, a float cannot tell a whole number from the next


def default_interval(pool: Arena) -> float:
    """A round number of seconds whose delay cost is slight beside that of expiring."""
    seconds = min(0.002 * expiry_cost(pool) / pool.delay.slope(0.0), pool.ttl / 100, 10.0)
    return max(0.001, float(f"{seconds:.1g}"))


def wave_from(time: float, interval: float) -> float:
    """The first wave at or after `time`."""
    waves = time / interval
    if abs(waves) >= _COUNTABLE:  # the clock is coarser than the waves
        return time
    count = math.floor(waves)
    while count * interval < time:
        count += 1
    return count * interval
