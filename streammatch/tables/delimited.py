"""Rows of cells from delimited text, whichever separator it uses."""

import csv
import re
import unicodedata
from collections import Counter, deque
from collections.abc import Iterator
from itertools import islice

from streammatch.errors import quote
from streammatch.tables.source import MEGABYTE
from streammatch.tables.text import TextFile

MAX_COLUMNS = 20_000
MAX_TITLE_ROWS = 50
BROKEN_QUOTE = "a quote opens a cell and is not closed"
_MAX_RECORD_CHARS = 2 * MEGABYTE
_MAX_BROKEN_ROWS = 100  # each may cost a search of _MAX_RECORD_CHARS for its closing quote
_MAX_EMPTY_ROWS = 2_000_000  # in a row; a spreadsheet has 1,048,576
_DELIMITERS = "\t;|,"  # a tie goes to the first: commas may be decimal ones
_DECLARATION = re.compile(r'\s*"?sep=(.)"?[,;\t ]*(?:\n|$)', re.I)
_FENCE = re.compile(r"```\w*")

Row = tuple[int, list[str]]
"""A line number and its trimmed cells. No cells at all stands for a `BROKEN_QUOTE`."""


def heading_key(heading: str) -> str:
    """What is left of a column's name without case, spaces and punctuation."""
    folded = unicodedata.normalize("NFKC", heading).casefold()
    return "".join(filter(str.isalnum, folded)) or folded.strip()


def filled_width(cells: list[str]) -> int:
    """The number of cells, not counting empty ones at the end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


class DelimitedText:
    """A delimited text. Its separator is the given one, else `sep=`, else the one that fits best.

    With `spaces`, a text without any usual separator is split at spaces. A separator that gives
    fewer than `min_columns` is not considered.
    """

    decimal: str | None = None

    def __init__(
        self,
        file: TextFile,
        delimiter: str | None = None,
        *,
        spaces: bool = False,
        min_columns: int = 2,
    ) -> None:
        self.file = file
        head = file.head()
        declared = _DECLARATION.match(head)
        self._declaration_line = head.count("\n", 0, declared.end(1)) + 1 if declared else 0
        if declared and delimiter is None:
            delimiter = declared[1]
        self.delimiter = delimiter or _sniff(head, min_columns) or (" " if spaces else ",")
        if len(self.delimiter) != 1 or self.delimiter in '"\r\n':
            raise file.error(f"{quote(self.delimiter)} cannot be a `delimiter`")
        if csv.field_size_limit() < _MAX_RECORD_CHARS:
            csv.field_size_limit(_MAX_RECORD_CHARS)

    def rows(self) -> Iterator[Row]:
        """Yield each row that holds anything."""
        source = enumerate(self.file.lines(), 1)
        returned: deque[tuple[int, str]] = deque()
        separator = None if self.delimiter == " " else self.delimiter
        empty = broken = 0
        while entry := returned.popleft() if returned else next(source, None):
            number, line = entry
            if number == self._declaration_line or (line[:1] == "`" and _FENCE.fullmatch(line)):
                continue
            if len(line) >= _MAX_RECORD_CHARS:
                limit = _MAX_RECORD_CHARS // MEGABYTE
                raise self.file.error(f"longer than the limit of {limit} MB for a row", number)
            cells = self._unquote(line, source, returned) if '"' in line else line.split(separator)
            if cells is None:
                if (broken := broken + 1) > _MAX_BROKEN_ROWS:
                    raise self.file.error(f"{BROKEN_QUOTE}, as on many lines before", number)
                yield number, []
                continue
            if len(cells) > MAX_COLUMNS:
                raise self.file.error(f"more than the limit of {MAX_COLUMNS:,} columns", number)
            cells = list(map(str.strip, cells))
            if any(cells):
                empty = 0
                yield number, cells
            elif (empty := empty + 1) > _MAX_EMPTY_ROWS:
                raise self.file.error(f"more than {_MAX_EMPTY_ROWS:,} empty rows", number)

    def _unquote(
        self, line: str, source: Iterator[tuple[int, str]], returned: deque[tuple[int, str]]
    ) -> list[str] | None:
        """Split a row with quotes. One that never closes gives back the lines that it took."""
        taken: list[tuple[int, str]] = []

        def lines() -> Iterator[str]:
            yield line + "\n"
            size = len(line)
            while size < _MAX_RECORD_CHARS:
                entry = returned.popleft() if returned else next(source, None)
                if entry is None:
                    return
                taken.append(entry)
                size += len(entry[1]) + 20  # so that empty lines count too
                yield entry[1] + "\n"

        try:
            return next(_reader(lines(), self.delimiter, strict=True))
        except csv.Error:
            returned.extendleft(reversed(taken))
        if not taken and line.count('"') % 2 == 0:
            return next(_reader(iter([line]), self.delimiter))  # text after a closing quote
        return None


def _reader(lines: Iterator[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _sniff(head: str, min_columns: int) -> str | None:
    """The separator that splits the most of the first rows into the same number of cells."""
    best, best_count = None, 0
    for delimiter in _DELIMITERS:
        lines = (line for line in head.split("\n") if line.strip())
        widths: Counter[int] = Counter()
        try:
            for cells in islice(_reader(lines, delimiter), 4 * MAX_TITLE_ROWS):
                widths[len(cells)] += len(cells) >= min_columns
        except csv.Error:
            pass
        if (count := max(widths.values(), default=0)) > best_count:
            best, best_count = delimiter, count
    return best
