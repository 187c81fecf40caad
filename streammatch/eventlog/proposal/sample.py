"""The columns of a log, each with the values in its first rows."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import islice

from streammatch.config.log import FileSettings
from streammatch.config.mapping import Column
from streammatch.errors import EventError
from streammatch.eventlog.columns import looks_like_data
from streammatch.eventlog.json_text import json_blocks
from streammatch.eventlog.row_events import BLANK_WORDS
from streammatch.eventlog.rows import ObjectRows, Rows, TableRows, table_rows
from streammatch.tables.text import TextFile

_SAMPLED_ROWS = 1000
_SAMPLED_CELLS = 100_000
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_PLAIN_NUMBER = re.compile(r"[-+]?\d{1,20}(?:[.,]\d+)?")


@dataclass
class Sampled:
    """`key` is what a mapping calls the column. `values` leaves out the `blanks`."""

    name: str
    key: Column
    values: list[str]
    blanks: int = 0

    def has(self, words: Collection[str]) -> bool:
        return any(word.lower() in words for word in _WORD.findall(self.name))

    def mostly(self, test: Callable[[str], object]) -> bool:
        return sum(bool(test(value)) for value in self.values) > 0.8 * len(self.values)

    def numbers(self) -> list[float]:
        plain = filter(_PLAIN_NUMBER.fullmatch, self.values)
        return [float(cell.replace(",", ".")) for cell in plain]


def sample_columns(file: TextFile, sheet: str | None) -> list[Sampled]:
    blocks = json_blocks(file, file.head()) if file.kind() == "text" else None
    rows: Rows = ObjectRows(file, blocks) if blocks else table_rows(file, FileSettings(sheet=sheet))
    columns = [Sampled(name, name, []) for name in rows.header.names]
    if isinstance(rows, TableRows) and _are_no_names(rows.header.names):
        rows = TableRows(file, FileSettings(sheet=sheet, header=False))
        columns = [Sampled(name, int(name), []) for name in rows.header.names]
    count = min(_SAMPLED_ROWS, _SAMPLED_CELLS // max(len(columns), 1))
    for _, row in islice(rows.select(range(len(columns))), count):
        if not isinstance(row, EventError):
            for at, column in enumerate(columns):
                if row[at] and row[at] not in BLANK_WORDS:
                    column.values.append(row[at][:200])
                else:
                    column.blanks += 1
    return [column for column in columns if column.name]


def _are_no_names(cells: list[str]) -> bool:
    """A real header may have a year or two among its names."""
    return 4 * sum(looks_like_data([cell]) for cell in cells) >= len(cells) > 0
