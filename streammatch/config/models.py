"""The config's top-level tables."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    SecretStr,
    field_validator,
    model_validator,
)

from streammatch.config.base import File, Names, NotNegative, Positive, Table
from streammatch.config.costs import AnyDelay, AnyMetric, Log, Point
from streammatch.config.kafka import Kafka
from streammatch.config.log import LogSettings
from streammatch.config.teams import Name, Regions, Seats
from streammatch.domain.terms import MAX_OVERLAP_FIELDS, MAX_ROLES
from streammatch.errors import ConfigError, quote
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
    ranges: bool = Field(False, description="On a line, heed min_location and max_location")
    default_location: JsonValue = Field(None, description="For a request that has none")
    accept_within: NotNegative = Field(
        0.0, le=86_400, description="Seconds of a ready check; 0 for none"
    )
    lobby: Annotated[Name | None, BeforeValidator(lambda name: None if name == "" else name)] = (
        Field(None, description="An owner gets one game among all pools of this lobby")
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


class Api(Table):
    """The routes under /v1 and the live page, on `[http]`'s port."""

    token: SecretStr | None = Field(None, description="Best as the variable STREAMMATCH_API__TOKEN")
    token_file: File | None = None
    keep_outcomes: float = Field(600.0, ge=1, le=86_400, description="Seconds")
    max_outcomes: int = Field(500_000, ge=1, description="Decisions that are kept, at most")
    max_waits: int = Field(10_000, ge=0, le=1_000_000, description="Open calls with ?wait=")
    max_streams: int = Field(100, ge=0, le=10_000)

    @model_validator(mode="after")
    def _one_token(self) -> Self:
        if self.token is not None and self.token_file is not None:
            raise ValueError("give either token or token_file")
        return self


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
    api: Api | None = None
    logging: Logging = Field(default_factory=Logging)

    @model_validator(mode="after")
    def _tell_kafka_of_the_api(self) -> Self:
        if self.kafka is not None and self.api is not None:
            self.kafka.serve_api(self.api.keep_outcomes)
        return self

    def pool(self, name: str) -> PoolSettings:
        """The settings of a pool: the defaults, with each key that its own table has replaced."""
        own = self.pools.get(name)
        return self.defaults if own is None else self.defaults.overridden_by(own)

    def every_pool(self) -> list[PoolSettings]:
        """The defaults, and the settings of each pool that has a table."""
        return [self.defaults, *map(self.pool, self.pools)]

    def overlap_fields(self) -> tuple[str, ...]:
        """The fields of an event that any pool's `overlap` names."""
        return tuple(dict.fromkeys(name for pool in self.every_pool() for name in pool.overlap))

    def address(self) -> Http | None:
        """Where to listen, if at all."""
        return Http() if self.http is None and self.api is not None else self.http

    def with_api(self) -> Self:
        api, kafka = self.api or Api(), self.kafka and self.kafka.model_copy()
        if kafka is not None:
            try:
                kafka.serve_api(api.keep_outcomes)
            except ValueError as error:
                raise ConfigError(f"kafka: {error}") from None
        return self.model_copy(update={"api": api, "kafka": kafka})

    def with_settings(self, **settings: Any) -> Self:
        """The same config with these settings in every pool."""
        pools = {name: own.model_copy(update=settings) for name, own in self.pools.items()}
        defaults = self.defaults.model_copy(update=settings)
        return self.model_copy(update={"defaults": defaults, "pools": pools})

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
