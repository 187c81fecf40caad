"""Which events the rows of a log, or the records of a topic, stand for."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, field_validator, model_validator

from streammatch.config.base import Table
from streammatch.errors import quote, suggest
from streammatch.events import EVENT_TYPES
from streammatch.events.timestamps import parse_zone

ANY_OTHER = "*"  # among a field's `values`

_SETTABLE = (
    *("type", "pool", "side", "location", "ttl", "owner", "avoid", "max_distance", "data"),
    *("roles", "latencies", "min_location", "max_location", "all"),
)
_NO_FIELDS = ("overlap", "set", "values", "id_prefix")
_TRANSLATABLE = ("type", "pool", "side", "location", "ttl", "owner", "max_distance", "roles")


def _column(value: object) -> object:
    if not isinstance(value, str) and not (type(value) is int and value >= 1):
        raise ValueError("must be a column's name, or its number from 1 up")
    return value


def _columns(value: object) -> object:
    if not isinstance(value, list | tuple):
        return _column(value)
    if not value:
        raise ValueError("the list of columns is empty")
    return tuple(map(_column, value))


def _replacement(value: object) -> object:
    if value is True or not isinstance(value, str | int | float):
        raise ValueError("must be a text, a number, or false to pass such rows over")
    return value if value is False else str(value)


Column = str | int
_Column = Annotated[Column, BeforeValidator(_column)]
_Columns = Annotated[Column | tuple[Column, ...], BeforeValidator(_columns)]
_Replacement = Annotated[str | Literal[False], BeforeValidator(_replacement)]


class EventMapping(Table):
    """One `[[log.events]]` table. Each key names the column that holds that field of the event."""

    time: _Columns | None = Field(None, description="A column, or a date and a time-of-day column.")
    id: _Column | None = None
    type: _Column | None = None
    pool: _Column | None = None
    side: _Column | None = None
    location: _Columns | None = Field(None, description="A column, or one for each coordinate.")
    lat: _Column | None = None
    lon: _Column | None = None
    since: _Columns | None = None
    ttl: _Column | None = None
    owner: _Column | None = None
    avoid: _Column | None = None
    max_distance: _Column | None = None
    min_location: _Column | None = None
    max_location: _Column | None = None
    data: _Columns | None = Field(None, description="A column, or several to make an object of.")
    party: _Column | None = Field(None, description="Rows that share it and a time are one party.")
    members: _Column | None = None
    roles: _Column | None = None
    latencies: _Column | None = None
    teams: _Column | None = None
    all: _Column | None = None
    proposal: _Column | None = None
    overlap: dict[str, _Column] = Field({}, description="The column of each field that pools name.")
    set: dict[str, JsonValue] = Field({}, description="Fields with the same value in every row.")
    values: dict[str, dict[str, _Replacement]] = Field(
        {}, description="By field, what each of its column's values stands for."
    )
    id_prefix: str = Field("", max_length=100, description="Keeps ids apart from another source's.")

    def named_columns(self) -> list[Column]:
        given = [
            getattr(self, name) for name in EventMapping.model_fields if name not in _NO_FIELDS
        ]
        given += self.overlap.values()
        listed = (each if isinstance(each, tuple) else (each,) for each in given)
        return [column for each in listed for column in each if column is not None]

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        for name in self.set:
            if name not in _SETTABLE:
                raise ValueError(f"`set` cannot hold {quote(name)}, only {', '.join(_SETTABLE)}")
            if getattr(self, name) is not None:
                raise ValueError(f"{name} has both a column and a value in `set`")
        if (self.lat is None) != (self.lon is None):
            raise ValueError("lat and lon go together")
        if self.lat is not None and self.location is not None:
            raise ValueError("give either location, or lat and lon")
        return self

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        for name in self.values:
            if name not in _TRANSLATABLE:
                raise ValueError(f"`values` is by field: {suggest(name, list(_TRANSLATABLE))}")
            if name in self.set or isinstance(getattr(self, name), tuple):
                raise ValueError(f"`values.{name}` needs {name} to come from one column")
        for kind in self.values.get("type", {}).values():
            if kind is not False and kind not in EVENT_TYPES:
                choices = f"{', '.join(EVENT_TYPES)}, or false to pass such rows over"
                raise ValueError(f"{quote(kind)} in `values.type` is none of {choices}")
        return self


class CellSettings(Table):
    """What a value alone leaves open."""

    day_first: bool | None = Field(None, description="Whether 01/02/2024 is in February.")
    timezone: str | None = Field(None, description="For dates that name no zone; else UTC.")
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "d", "spreadsheet"] | None = Field(
        None, description="What a numeric time counts; a spreadsheet counts days from 1900."
    )
    blanks: tuple[str, ...] | None = Field(None, description="Words that stand for no value.")

    @field_validator("time_unit", mode="before")
    @classmethod
    def _abbreviate(cls, unit: object) -> object:
        spelt_out = {"seconds": "s", "minutes": "min", "hours": "h", "days": "d"}
        return spelt_out.get(unit, unit) if isinstance(unit, str) else unit

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str | None) -> str | None:
        if name is not None:
            parse_zone(name)
        return name
