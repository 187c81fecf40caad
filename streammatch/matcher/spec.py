"""What the config says about pools, in the form that the matcher uses."""

from collections.abc import Callable
from dataclasses import dataclass

from streammatch.costs.delays import Delay
from streammatch.costs.metrics import Metric
from streammatch.domain.terms import PAIRS, Terms
from streammatch.strategies.base import Arena, Strategy


@dataclass(frozen=True)
class StrategySpec:
    """One call of the strategy may take `timeout` seconds, and longer in a crowd."""

    name: str
    make: Callable[[Arena], Strategy]
    timeout: float


@dataclass(frozen=True)
class PoolSpec:
    """One pool's settings. Stored strategy state is taken up only under the same `fingerprint`."""

    strategy: StrategySpec
    metric: Metric
    delay: Delay
    sides: tuple[str, ...]  # two, or none
    ttl: float  # infinite if there is none
    unmatched_cost: float
    cooldown: float
    seed: int
    idle_timeout: float  # infinite for a pool that is never dropped
    redelivery_window: float
    fingerprint: str
    terms: Terms = PAIRS
    accept_within: float = 0.0  # 0: no ready check
    lobby: str | None = None
    default_location: object = None

    def arena(self) -> Arena:
        """An empty arena with these settings: for its `shape`, its `rules` and its `billing`."""
        return Arena(
            self.metric,
            self.delay,
            bool(self.sides),
            self.ttl,
            self.unmatched_cost,
            self.seed,
            self.cooldown,
            self.terms,
        )


@dataclass(frozen=True)
class Specs:
    """Every pool's settings, and the limits on them all."""

    default: PoolSpec
    named: dict[str, PoolSpec]
    max_pools: int
    max_waiting: int
    overlap: tuple[str, ...] = ()  # the fields that any pool names, for decoders to keep

    def of(self, pool: str) -> PoolSpec:
        return self.named.get(pool, self.default)

    def routing_key(self, pool: str) -> str:
        """Pools with the same key must be served by one matcher."""
        return self.of(pool).lobby or pool

    def has_lobbies(self) -> bool:
        return any(spec.lobby is not None for spec in self.named.values())
