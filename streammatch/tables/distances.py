"""What graphs and matrices share: rows, names and distances. A bad one spoils the whole file."""

from collections.abc import Iterator

from streammatch.errors import quote
from streammatch.tables.delimited import BROKEN_QUOTE, Row
from streammatch.tables.grid import Grid
from streammatch.tables.names import clean_name
from streammatch.tables.numbers import NumberReader
from streammatch.tables.source import MEGABYTE
from streammatch.tables.text import GARBLED, is_garbled

MAX_NAME_LENGTH = 1_000
MAX_FILE_BYTES = 512 * MEGABYTE
# Some programs write the largest float for "no way", and sums of that would overflow.
MAX_DISTANCE = 1e100
CAPPED = f"distances above {MAX_DISTANCE:g} count as {MAX_DISTANCE:g}"


def whole_rows(table: Grid, below: int = 0) -> Iterator[Row]:
    """The rows below that line. A broken quote is an error."""
    for line, cells in table.rows():
        if not cells:
            raise table.file.error(BROKEN_QUOTE, line)
        if line > below:
            yield line, cells


def read_name(cell: str) -> str:
    if not cell:
        raise ValueError("a name is empty")
    if len(cell) > MAX_NAME_LENGTH:
        raise ValueError(f"a name is longer than the limit of {MAX_NAME_LENGTH:,} characters")
    if is_garbled(cell):
        raise ValueError(GARBLED)
    return clean_name(cell)


def read_distance(cell: str, numbers: NumberReader) -> float:
    distance = numbers.parse(cell)
    if distance < 0:
        raise ValueError(f"the distance {quote(cell)} is negative")
    return distance
