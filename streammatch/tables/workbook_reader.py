"""The process that reads a workbook from standard input, and writes one sheet's rows.

calamine holds a sheet as one rectangle, and aborts if that cannot be had: two cells in opposite
corners ask for 500 GB. Here that ends only this process, and its memory is free again afterwards.
"""

import json
import sys
from contextlib import suppress
from typing import Any

from streammatch.errors import quote, suggest
from streammatch.tables.typed_cells import cell_text

MAX_MEMORY = 3 << 30
REFUSED = 3  # the exit status that goes with a message for the user


def main() -> None:
    from python_calamine import CalamineError, CalamineWorkbook

    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY, MAX_MEMORY))
    try:
        book = CalamineWorkbook.from_filelike(sys.stdin.buffer)
        sheet = _choose(book, json.loads(sys.argv[1]))
        _write({"sheet": sheet.name, "sheets": book.sheet_names})
        _write_rows(sheet)
    except (CalamineError, LookupError) as error:
        print(str(error)[:500], file=sys.stderr)
        sys.exit(REFUSED)


def _choose(book: Any, wanted: str | int | None) -> Any:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    names = book.sheet_names
    if wanted is not None:
        if str(wanted) in names:
            return book.get_sheet_by_name(str(wanted))
        if isinstance(wanted, int) and 1 <= wanted <= len(names):
            return book.get_sheet_by_index(wanted - 1)
        raise LookupError(f"it has no sheet {quote(wanted)}; {suggest(str(wanted), names)}")
    for each in book.sheets_metadata:
        is_shown = each.typ == SheetTypeEnum.WorkSheet and each.visible == SheetVisibleEnum.Visible
        if is_shown and (sheet := book.get_sheet_by_name(each.name)).height:
            return sheet
    raise LookupError("every sheet is empty or hidden")


def _write_rows(sheet: Any) -> None:
    """Rows keep the numbers that a spreadsheet shows; columns count from the first in use."""
    for number, row in enumerate(sheet.iter_rows() if sheet.height else (), 1):
        if any(cells := list(map(cell_text, row))):
            _write([number, cells])


def _write(entry: object) -> None:
    sys.stdout.write(json.dumps(entry) + "\n")


if __name__ == "__main__":
    main()
