"""A graph as rows of `a,b,weight`."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from streammatch.errors import quote
from streammatch.tables.delimited import (
    MAX_TITLE_ROWS,
    Row,
    filled_width,
    heading_key,
)
from streammatch.tables.distances import (
    CAPPED,
    MAX_DISTANCE,
    MAX_FILE_BYTES,
    read_distance,
    read_name,
    whole_rows,
)
from streammatch.tables.grid import Grid, open_grid
from streammatch.tables.names import LookAlikes, as_seen
from streammatch.tables.numbers import NumberReader, is_number
from streammatch.tables.text import TextFile

MAX_NODES = 50_000
MAX_EDGES = 1_000_000

_EDGE_HEADINGS = (
    ("a", "from", "source", "u", "src", "origin", "start", "node1", "fromnode", "parent"),
    ("b", "to", "target", "v", "dst", "destination", "end", "node2", "tonode", "child"),
    ("weight", "distance", "length", "cost", "w", "time", "traveltime", "seconds", "km"),
)


class _Columns(NamedTuple):
    a: int
    b: int
    weight: int


class _Layout(NamedTuple):
    above: list[Row]  # titles and the header
    columns: _Columns
    width: int


def read_edges(
    path: Path,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> list[tuple[str, str, float]]:
    """Return the edges of a file of `a,b,weight` rows, with or without a header."""
    with TextFile(path, encoding, MAX_FILE_BYTES) as file:
        table = open_grid(file, delimiter, sheet, spaces=True, min_columns=3)
        layout = _layout(table)
        a, b, weight = layout.columns

        def body() -> Iterator[Row]:
            return islice(whole_rows(table), len(layout.above), None)

        numbers = NumberReader(
            file,
            table.delimiter,
            decimal or table.decimal,
            lambda: (row[weight : weight + 1] for _, row in body()),
        )
        nodes: dict[str, str] = {}  # as written -> as used; one string for each node
        edges: list[tuple[str, str, float]] = []
        for line, cells in body():
            try:
                if len(cells) <= max(a, b, weight) or any(cells[layout.width :]):
                    raise ValueError(f"expected a,b,weight but found {filled_width(cells)} cells")
                for end in (cells[a], cells[b]):
                    if end not in nodes:
                        nodes[end] = read_name(end)
                length = read_distance(cells[weight], numbers)
            except ValueError as error:
                raise file.error(str(error), line) from None
            if length > MAX_DISTANCE:
                file.note(CAPPED)
                length = MAX_DISTANCE
            edges.append((nodes[cells[a]], nodes[cells[b]], length))
            if len(nodes) > MAX_NODES:
                raise file.error(f"more than the limit of {MAX_NODES:,} nodes", line)
            if len(edges) > MAX_EDGES:
                raise file.error(f"more than the limit of {MAX_EDGES:,} edges", line)
        for line, cells in layout.above:  # a damaged first edge must not pass for a header
            if len(cells) > 1 and not _named_columns(cells) and nodes.keys() & cells[:2]:
                shown = quote("".join(cells[weight : weight + 1]))
                raise file.error(f"the weight {shown} is not a number", line)
        edges += _between_spellings(file, list(dict.fromkeys(nodes.values())))
        file.log_notes()
    return edges


def _between_spellings(file: TextFile, names: list[str]) -> list[tuple[str, str, float]]:
    """Names that no eye can tell apart are one place, and an event may give either."""
    first: dict[str, str] = {}
    twice = [
        (one, name) for name in names if (one := first.setdefault(as_seen(name), name)) != name
    ]
    if twice:
        (one, other), more = twice[0], f", and so are {len(twice) - 1} more" * (len(twice) > 1)
        file.note(
            f"{quote(one)} is spelt twice, also as {quote(other)}{more}; took them as one place"
        )
    LookAlikes("places", file.note).see_all(first.values())
    return [(one, other, 0.0) for one, other in twice]


def _layout(table: Grid) -> _Layout:
    above: list[Row] = []
    columns = _Columns(a=0, b=1, weight=2)
    width = 3
    for line, cells in islice(whole_rows(table), MAX_TITLE_ROWS):
        if named := _named_columns(cells):
            columns, width = named, len(cells)
        elif len(cells) > max(columns) and is_number(cells[columns.weight]):
            if filled_width(cells) > width:
                raise table.file.error(
                    f"expected a,b,weight but found {filled_width(cells)} cells; "
                    "to pick columns, name them a, b and weight in a header",
                    line,
                )
            return _Layout(above, columns, width)
        above.append((line, cells))
    raise table.file.error("no edges: expected rows of a,b,weight with a number as the weight")


def _named_columns(header: list[str]) -> _Columns | None:
    keys = [heading_key(cell) for cell in header]
    found = [
        next((keys.index(name) for name in names if name in keys), None) for names in _EDGE_HEADINGS
    ]
    columns = [column for column in found if column is not None]
    return _Columns(*columns) if len(columns) == 3 else None
