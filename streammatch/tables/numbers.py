"""Numbers with a decimal point or a decimal comma. For 1,500 and 1.500 the whole file decides."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable

from streammatch.errors import quote
from streammatch.tables.remarks import Remarks

_LONGEST_NUMBER = 400
_ENOUGH_EVIDENCE = 1000
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


class AmbiguousNumberError(ValueError):
    """A number such as 1,500 in a file that does not show what its comma means."""


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    return bool(_possible_marks(_plain(cell)))


class NumberReader:
    """Reads the numbers of one table.

    `numeric_cells` gives the cells that hold numbers, row by row. It is only called when an
    ambiguous number turns up.
    """

    def __init__(
        self,
        file: Remarks,
        delimiter: str,
        decimal: str | None,
        numeric_cells: Callable[[], Iterable[list[str]]],
    ) -> None:
        if decimal not in (None, ".", ","):
            raise file.error('`decimal` must be "." or ","')
        self._file = file
        self._delimiter = delimiter
        self._decimal = decimal
        self._numeric_cells = numeric_cells
        self._meaning: dict[str, str | None] = {}

    def parse(self, cell: str) -> float:
        """Return a finite number, or raise a ValueError that shows the cell."""
        try:
            number = float(cell)
        except ValueError:
            number = self._parse_written(cell)
        else:
            if "_" in cell or (self._decimal == "," and "." in cell):
                number = self._parse_written(cell)
            elif cell[-4:-3] == "." and _AMBIGUOUS.fullmatch(cell) and self._mark(cell) == ",":
                number = float(cell.replace(".", ""))
        if not math.isfinite(number):
            raise ValueError(f"{quote(cell)} is not a finite number")
        return number

    @property
    def points_are_decimal(self) -> bool:
        """Whether it is settled that `float` reads this file's 1.500 rightly."""
        return (self._decimal or self._meaning.get(".")) == "."

    def _parse_written(self, cell: str) -> float:
        text = _plain(cell)
        marks = _possible_marks(text)
        if not marks:
            raise ValueError(f"{quote(cell)} is not a number")
        if self._decimal is not None and self._decimal not in marks:
            raise ValueError(f'{quote(cell)} is not a number when `decimal` is "{self._decimal}"')
        mark = self._mark(text) if _AMBIGUOUS.fullmatch(text) else marks[0]
        return float(re.sub(r"[ ',]" if mark == "." else r"[ '.]", "", text).replace(",", "."))

    def _mark(self, ambiguous: str) -> str:
        if self._decimal is not None:
            return self._decimal
        sign = ambiguous[-4]
        if sign not in self._meaning:
            self._meaning[sign] = self._infer(ambiguous)
        mark = self._meaning[sign]
        if mark is None:
            raise AmbiguousNumberError(
                f"{quote(ambiguous)} is ambiguous: decimals or thousands? "
                'Set `decimal` to "," or "."'
            )
        return mark

    def _infer(self, ambiguous: str) -> str | None:
        # Semicolons come from spreadsheets that write decimal commas; elsewhere a point is usual.
        point_is_usual = "." in ambiguous and self._delimiter != ";"
        shown: list[str] = []
        for cells in self._numeric_cells():
            if point_is_usual and "," not in "".join(cells):
                continue
            possible = (_possible_marks(_plain(cell)) for cell in cells if not cell.isdigit())
            shown += (marks for marks in possible if len(marks) == 1)
            if len(shown) >= _ENOUGH_EVIDENCE:
                break
        if shown:
            return shown[0] if len(set(shown)) == 1 else None
        if "," in ambiguous:
            return None
        if not point_is_usual:
            self._file.note(
                f'read the point in {ambiguous} as decimal; set `decimal` to "," if it is not'
            )
        return "."


def _plain(cell: str) -> str:
    """Undo typography: wide digits, thin spaces, and the minus of printers and accountants."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
    if cell.startswith("(") and cell.endswith(")"):
        return "-" + cell[1:-1]
    return "-" + cell[:-1] if cell.endswith("-") else cell


def _possible_marks(text: str) -> str:
    if len(text) > _LONGEST_NUMBER:
        return ""
    return "".join(mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(text))
