"""Rows of text cells, from delimited text, a workbook or a Parquet file alike."""

from collections.abc import Iterator
from typing import Protocol

from streammatch.tables.delimited import DelimitedText, Row
from streammatch.tables.text import TextFile


class Grid(Protocol):
    """`decimal` is the mark of its numbers, if the format settles that."""

    file: TextFile
    delimiter: str
    decimal: str | None

    def rows(self) -> Iterator[Row]:
        """Yield each row that holds anything."""


def open_grid(
    file: TextFile,
    delimiter: str | None = None,
    sheet: str | int | None = None,
    *,
    spaces: bool = False,
    min_columns: int = 2,
) -> Grid:
    """The content decides the format. The keywords are those of `DelimitedText`."""
    match file.kind():
        case "workbook":
            from streammatch.tables.workbook import Workbook

            return Workbook(file, sheet)
        case "parquet":
            from streammatch.tables.parquet import ParquetTable

            return ParquetTable(file)
    return DelimitedText(file, delimiter, spaces=spaces, min_columns=min_columns)
