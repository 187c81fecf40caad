"""The config's top-level tables."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, field_validator

from streammatch.config.base import Names, NotNegative, Positive, Table
from streammatch.config.costs import AnyDelay, AnyMetric, Log, Point
from streammatch.config.kafka import Kafka
from streammatch.config.log import LogSettings
from streammatch.config.teams import Name, Regions, Seats
from streammatch.domain.terms import MAX_OVERLAP_FIELDS, MAX_ROLES
from streammatch.errors import quote
from streammatch.events import Event
from streammatch.strategies.registry import DEFAULT_STRATEGY


class StrategyChoice(Table):
    """A strategy's name; any other keys are its options."""

    model_config = ConfigDict(extra="allow")

    name: str = DEFAULT_STRATEGY


def _named(value: object) -> object:
    return {"name": value} if isinstance(value, str) else value


def _never(value: object) -> object:
    return None if value in (float("inf"), "inf") else value


class PoolSettings(Table):
    """`[defaults]`, or one `[pools.NAME]`."""

    strategy: Annotated[StrategyChoice, BeforeValidator(_named)] = Field(
        default_factory=StrategyChoice
    )
    sides: Annotated[tuple[str, ...], Names] = Field((), description="Two names, or none")
    ttl: Annotated[Positive | None, BeforeValidator(_never)] = None
    unmatched_cost: NotNegative = 0.0
    cooldown: NotNegative = Field(0.0, description="Seconds before two owners may meet again")
    fair: bool = Field(False, description="Among equally near partners, the longest waiter wins")
    seed: int = 0
    delay: AnyDelay = Field(default_factory=Log)
    metric: AnyMetric = Field(default_factory=Point)
    overlap: Annotated[tuple[Name, ...], Names] = Field(
        (), max_length=MAX_OVERLAP_FIELDS, description="Fields whose lists must share a value"
    )
    teams: tuple[Seats, ...] = Field((), description="The players of each team; none for pairs")
    smallest: tuple[Seats, ...] = Field((), description="The sizes at which teams may start")
    roles: dict[Name, Seats] = Field({}, max_length=MAX_ROLES, description="A team's seats")
    regions: Regions | None = None
    balance: NotNegative | None = Field(None, description="1 on a line, else 0")
    empty_seat_cost: NotNegative = 0.0
    premade_cost: NotNegative = 0.0
    max_spread: Annotated[NotNegative | None, BeforeValidator(_never)] = None
    max_gap: Annotated[NotNegative | None, BeforeValidator(_never)] = None

    @field_validator("overlap")
    @classmethod
    def _free_names(cls, fields: tuple[str, ...]) -> tuple[str, ...]:
        for name in fields:
            if name in Event.__struct_fields__:
                raise ValueError(f"{quote(name)} is a field that events have already")
            if not name.isprintable() or set(name) & set('"\\'):
                raise ValueError(f"{quote(name)} has a quote, a backslash or a control character")
        return tuple(dict.fromkeys(fields))

    @field_validator("sides")
    @classmethod
    def _two_or_none(cls, sides: tuple[str, ...]) -> tuple[str, ...]:
        if sides and (len(sides) != 2 or sides[0] == sides[1] or not all(sides)):
            raise ValueError("give two different names, or none to let anyone pair with anyone")
        return sides


class Limits(Table):
    pools: int = Field(100_000, ge=1)
    waiting: int = Field(1_200_000, ge=1)
    idle_timeout: Positive = Field(3600.0, description="Seconds until an empty pool is dropped")
    redelivery_window: NotNegative = 600.0
    strategy_timeout: Positive | None = Field(
        None, description="Seconds that one call of a strategy may take"
    )


class Http(Table):
    """Metrics, health and inspection. Nothing listens unless the table is there."""

    host: str = "127.0.0.1"
    port: int = Field(9464, ge=0, le=65535)


class Logging(Table):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["auto", "text", "json"] = Field("auto", description="auto: text on a terminal")


class Config(Table):
    """A whole config file."""

    defaults: PoolSettings = Field(default_factory=PoolSettings)
    pools: dict[str, PoolSettings] = {}
    limits: Limits = Field(default_factory=Limits)
    log: LogSettings = Field(default_factory=LogSettings)
    kafka: Kafka | None = None
    http: Http | None = None
    logging: Logging = Field(default_factory=Logging)

    def pool(self, name: str) -> PoolSettings:
        """The settings of a pool: the defaults, with each key that its own table has replaced."""
        own = self.pools.get(name)
        if own is None:
            return self.defaults
        return self.defaults.model_copy(update={k: getattr(own, k) for k in own.model_fields_set})

    def every_pool(self) -> list[PoolSettings]:
        """The defaults, and the settings of each pool that has a table."""
        return [self.defaults, *map(self.pool, self.pools)]

    def overlap_fields(self) -> tuple[str, ...]:
        """The fields of an event that any pool's `overlap` names."""
        return tuple(dict.fromkeys(name for pool in self.every_pool() for name in pool.overlap))

    def with_strategy(self, name: str, **options: Any) -> Self:
        """The same config with this strategy in every pool.

        With no options given, a pool that has the strategy already keeps its own.
        """

        def switched(settings: PoolSettings, present: StrategyChoice) -> PoolSettings:
            keep = present.name == name and not options
            choice = present if keep else StrategyChoice(name=name, **options)
            return settings.model_copy(update={"strategy": choice})

        pools = {key: switched(own, self.pool(key).strategy) for key, own in self.pools.items()}
        defaults = switched(self.defaults, self.defaults.strategy)
        return self.model_copy(update={"defaults": defaults, "pools": pools})
