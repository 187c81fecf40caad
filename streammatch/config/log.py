"""The `[log]` table: how a log file is read, and which events each of its rows yields."""

from typing import Literal, Self

from pydantic import Field, JsonValue, field_validator, model_validator

from streammatch.config.base import Table
from streammatch.errors import quote
from streammatch.events.timestamps import parse_zone
from streammatch.tables.text import check_encoding

Columns = str | tuple[str, ...]
_SETTABLE = (
    *("type", "pool", "side", "location", "ttl", "owner", "avoid", "max_distance", "data"),
    *("roles", "latencies"),
)


class EventMapping(Table):
    """One `[[log.events]]` table. Each key names the column that holds that field of the event."""

    time: Columns | None = Field(None, description="A column, or a date and a time-of-day column.")
    id: str | None = None
    type: str | None = None
    pool: str | None = None
    side: str | None = None
    location: Columns | None = Field(None, description="A column, or one for each coordinate.")
    lat: str | None = None
    lon: str | None = None
    since: Columns | None = None
    ttl: str | None = None
    owner: str | None = None
    avoid: str | None = None
    max_distance: str | None = None
    data: Columns | None = Field(None, description="A column, or several to make an object of.")
    party: str | None = Field(None, description="Rows that share it, and a time, are one party.")
    members: str | None = None
    roles: str | None = None
    latencies: str | None = None
    overlap: dict[str, str] = Field({}, description="The column of each field that pools name.")
    set: dict[str, JsonValue] = Field({}, description="Fields with the same value in every row.")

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
        if () in (self.time, self.since, self.location, self.data):
            raise ValueError("a list of columns is empty")
        return self


class LogSettings(Table):
    """Every key may be left out: then the file itself decides, or a message asks for the key."""

    encoding: str | None = Field(None, description='Such as "cp1251"; a byte-order mark wins.')
    delimiter: str | None = Field(None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = Field(None, description="Whether 01/02/2024 is in February.")
    timezone: str | None = Field(None, description="For dates that name no zone; else UTC.")
    time_unit: Literal["s", "ms", "us", "ns", "spreadsheet"] | None = Field(
        None, description="What a numeric time counts; a spreadsheet counts days from 1900."
    )
    events: tuple[EventMapping, ...] = Field((), max_length=100)

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        return None if name is None else check_encoding(name)

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str | None) -> str | None:
        if name is not None:
            parse_zone(name)
        return name
