"""A square table of distances between named locations."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

from streammatch.errors import quote
from streammatch.tables.delimited import (
    MAX_TITLE_ROWS,
    Row,
    filled_width,
)
from streammatch.tables.distances import (
    CAPPED,
    MAX_DISTANCE,
    MAX_FILE_BYTES,
    MAX_NAME_LENGTH,
    read_distance,
    read_name,
    whole_rows,
)
from streammatch.tables.grid import Grid, open_grid
from streammatch.tables.names import LookAlikes
from streammatch.tables.numbers import NumberReader, is_number
from streammatch.tables.text import TextFile

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

MAX_MATRIX_NAMES = 5_000

Symmetrize = Literal["mean", "min", "max"]


class _Header(NamedTuple):
    line: int
    cells: list[str]


class _Shape(NamedTuple):
    names: list[str]  # as written, without the corner cell
    labelled: bool  # whether each row starts with its name


def read_matrix(
    path: Path,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    symmetrize: Symmetrize | None = None,
) -> tuple[list[str], NDArray[np.float64]]:
    """Return the names in a square table's header, and its distances in that order.

    Rows may be named in the first column, in any order. An empty cell takes the value of its
    mirror image, so a triangle is enough.
    """
    with TextFile(path, encoding, MAX_FILE_BYTES) as file:
        table = open_grid(file, delimiter, sheet, spaces=True)
        header = _find_header(table)
        order = _column_order(file, header.cells, whole_rows(table, below=header.line))

        def body() -> Iterator[Row]:
            rows = whole_rows(table, below=header.line)
            return ((line, _picked(cells, order)) for line, cells in rows) if order else rows

        shape = _shape(file, _picked(header.cells, order) if order else header.cells, body())
        try:
            names = [read_name(cell) for cell in shape.names]
        except ValueError as error:
            raise file.error(str(error), header.line) from None
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise file.error(f"the header names {quote(twice)} twice", header.line)
        LookAlikes("places", file.note).see_all(names)
        numbers = NumberReader(
            file,
            table.delimiter,
            decimal or table.decimal,
            lambda: (cells[shape.labelled :] for _, cells in body()),
        )
        matrix = _fill_matrix(file, names, body(), shape.labelled, numbers)
        _make_symmetric(file, names, matrix, symmetrize)
        if matrix.max(initial=0.0) > MAX_DISTANCE:
            file.note(CAPPED)
            matrix.clip(max=MAX_DISTANCE, out=matrix)
        file.log_notes()
    return names, matrix


def _find_header(table: Grid) -> _Header:
    """The first row about as wide as the table."""
    first = [(line, filled_width(row)) for line, row in islice(whole_rows(table), MAX_TITLE_ROWS)]
    if len(first) < 2:
        raise table.file.error("no distances: expected a row of names, then a row for each name")
    widest = max(width for _, width in first)
    if widest > MAX_MATRIX_NAMES + 1:
        raise table.file.error(f"more than the limit of {MAX_MATRIX_NAMES:,} names; use a graph")
    # A row with a cell too many is an error to be shown, not the header.
    usual = sorted(width for _, width in first)[-2]
    skip = next(at for at, (_, width) in enumerate(first) if width >= max(usual - 1, min(usual, 2)))
    line, cells = next(islice(table.rows(), skip, None))
    return _Header(line, cells[: filled_width(cells)])


def _column_order(file: TextFile, header: list[str], body: Iterator[Row]) -> list[int]:
    """If words stand beyond the first column: the column of row names, then those of numbers."""
    first = [_picked(cells, range(len(header))) for _, cells in islice(body, 10)]
    words = [
        column
        for column in range(len(header))
        if len(first) > 1
        and all(row[column].strip("-") and not is_number(row[column]) for row in first)
    ]
    names = {name.casefold() for name in header}
    naming = [column for column in words if first[0][column].casefold() in names]
    if words == [0] or not naming:
        return []
    row_names = {row[naming[0]] for row in first}
    remarks = [at for at in words if at != naming[0] and header[at] not in row_names]
    if remarks:
        file.note(f"ignored the column {quote(header[remarks[0]])}, which holds no distances")
    return [naming[0], *(at for at in range(len(header)) if at != naming[0] and at not in remarks)]


def _picked(cells: list[str], columns: Iterable[int]) -> list[str]:
    return [cells[column] if column < len(cells) else "" for column in columns]


def _shape(file: TextFile, header: list[str], body: Iterator[Row]) -> _Shape:
    """Where a row and its column differ in letter case alone, the row's spelling counts."""
    labels = [cells[0][:MAX_NAME_LENGTH] for _, cells in islice(body, len(header) + 1)]
    if not labels:
        raise file.error("no distances below the row of names")
    spelling = {label.casefold(): label for label in set(labels) - set(header)}
    respelled = [spelling.get(name.casefold(), name) for name in header]
    if respelled[1:] != header[1:] and len(set(respelled)) == len(set(header)):
        file.note("the header and the rows differ in letter case; took the names from the rows")
        header = respelled
    if set(labels) == set(header):
        return _Shape(header, labelled=True)
    one_row_each = len(labels) == len(header) - 1
    if one_row_each and is_number(header[0]):
        raise file.error("the first row must hold the names of the locations")
    labelled = one_row_each or not header[0] or not (labels[0] in ("", "-") or is_number(labels[0]))
    return _Shape(header[1:] if labelled else header, labelled)


def _fill_matrix(
    file: TextFile, names: list[str], body: Iterator[Row], labelled: bool, numbers: NumberReader
) -> NDArray[np.float64]:
    import numpy as np

    if len(names) > MAX_MATRIX_NAMES:
        raise file.error(f"more than the limit of {MAX_MATRIX_NAMES:,} names; use a graph")
    matrix = np.full((len(names), len(names)), np.nan)
    unfilled = {name: index for index, name in enumerate(names)}
    for line, cells in body:
        try:
            name = read_name(cells[0]) if labelled else next(iter(unfilled), None)
            if name is None:
                raise ValueError(f"more rows than the {len(names)} names in the header")
            if name not in unfilled:
                fault = "comes twice" if name in names else "is not named in the header"
                raise ValueError(f"the row {quote(name)} {fault}")
            values = cells[labelled : filled_width(cells)]
            if len(values) > len(names):
                raise ValueError(f"{len(values)} distances for {len(names)} names")
            matrix[unfilled.pop(name), : len(values)] = _distances(values, names, numbers)
        except ValueError as error:
            raise file.error(str(error), line) from None
    if unfilled:
        raise file.error(f"no row for {quote(next(iter(unfilled)))}; the table must be square")
    return matrix


def _distances(cells: list[str], names: list[str], numbers: NumberReader) -> NDArray[np.float64]:
    import numpy as np

    joined = "".join(cells)
    if "_" not in joined and (numbers.points_are_decimal or "." not in joined):
        try:
            row = np.array(cells, dtype=np.float64)
            if np.isfinite(row).all() and (row >= 0).all():
                return row
        except ValueError:
            pass
    values = []
    for name, cell in zip(names, cells, strict=False):
        try:
            values.append(np.nan if cell in ("", "-") else read_distance(cell, numbers))
        except ValueError as error:
            raise ValueError(f"column {quote(name)}: {error}") from None
    return np.array(values, dtype=np.float64)


def _make_symmetric(
    file: TextFile, names: list[str], matrix: NDArray[np.float64], symmetrize: Symmetrize | None
) -> None:
    """Work in place, a row at a time: the largest matrix takes 200 MB."""
    import numpy as np

    if (matrix.diagonal() > 0).any():
        name = names[int(np.argmax(matrix.diagonal() > 0))]
        file.note(f"the distance from {quote(name)} to itself is not 0; the diagonal is ignored")
    np.fill_diagonal(matrix, 0.0)
    for index, name in enumerate(names):
        out, back = matrix[index, index:], matrix[index:, index]
        low, high = np.fmin(out, back), np.fmax(out, back)
        if np.isnan(low).any():
            other = names[index + int(np.argmax(np.isnan(low)))]
            raise file.error(f"no distance between {quote(name)} and {quote(other)}")
        differs = high - low > 1e-9 * high
        if symmetrize is None and differs.any():
            at = int(np.argmax(differs))
            raise file.error(
                f"the matrix is asymmetric: {quote(name)} to {quote(names[index + at])} is "
                f"{out[at]:.12g} but the way back is {back[at]:.12g}; "
                'set `symmetrize` to "mean", "min" or "max"'
            )
        merged = {"min": low, "max": high}.get(symmetrize or "mean", low + (high - low) / 2)
        out[:] = back[:] = merged
