"""The `[log]` table: how a log file is read, and which events each of its rows yields."""

from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal

from pydantic import Field, field_validator

from streammatch.config.mapping import CellSettings, EventMapping
from streammatch.tables.text import check_encoding


class FileSettings(CellSettings):
    """Every key may be left out: then the file itself decides, or a message asks for the key."""

    encoding: str | None = Field(None, description='Such as "cp1251"; a byte-order mark wins.')
    delimiter: str | None = Field(None, min_length=1, max_length=1)
    decimal: Literal[".", ","] | None = None
    sheet: int | str | None = Field(None, description="Of a workbook: a name, or a number from 1.")
    header: bool | None = Field(None, description="Whether the table has a row of names.")
    columns: tuple[str, ...] = Field((), description="Names for a table that has none.")
    events: tuple[EventMapping, ...] = Field((), max_length=100)

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str | None) -> str | None:
        return None if name is None else check_encoding(name)


class LogSettings(FileSettings):
    """For every log; but the keys of an entry in `files` replace these for the files it names."""

    files: dict[str, FileSettings] = Field({}, description='By name or pattern: "rides-*.csv".')

    def pattern_for(self, path: Path) -> str | None:
        """The first key of `files` that fits the path, its name, or that up to the first dot."""
        names = (path.as_posix(), path.name, path.name.partition(".")[0])
        for pattern in self.files:
            if any(name == pattern or fnmatchcase(name, pattern) for name in names):
                return pattern
        return None

    def of(self, path: Path) -> FileSettings:
        pattern = self.pattern_for(path)
        return self if pattern is None else self.overridden_by(self.files[pattern])
