"""A first config for a log: `sample` its columns, `guess` what they hold, and give it a `trial`."""

from pathlib import Path
from typing import NamedTuple

from streammatch.errors import printable, quote
from streammatch.eventlog.proposal.guess import guess, toml_value
from streammatch.eventlog.proposal.sample import sample_columns
from streammatch.eventlog.proposal.trial import trial
from streammatch.tables.text import GARBLED, TextFile, is_garbled

_LOG_KEYS = """\
# The file itself settles these, or replay asks for the one that it needs:
# day_first = true           # 01/02/2024 is in February
# timezone = "Europe/Paris"  # for dates that name no zone; otherwise UTC
# decimal = ","
"""


class Proposed(NamedTuple):
    """Commented TOML, which repeats the warnings."""

    text: str
    warnings: list[str]


def propose_config(path: Path, encoding: str | None = None, sheet: str | None = None) -> Proposed:
    with TextFile(path, encoding) as file:
        columns = sample_columns(file, sheet)
        if any(is_garbled(column.name) for column in columns):
            raise file.error(GARBLED)
        proposal = guess(columns)
        if proposal is None:
            names = ", ".join(quote(column.name) for column in columns[:12]) or "none"
            raise file.error(f"found no column of times; the columns are: {names}")
        given = {"encoding": encoding, "sheet": sheet}
        log = {key: value for key, value in given.items() if value} | proposal.log
        tables = [
            "[defaults]\n" + "".join(f"{line}\n" for line in proposal.defaults),
            f"[log]\n{_keys(log)}{_LOG_KEYS}",
            *(f"[[log.events]]\n{_keys(event)}" for event in proposal.events),
        ]
        warnings = [*proposal.warnings, *trial(file, "\n".join(tables))]
    top = f"# Proposed for {quote(path.name)}. The costs are a starting point: set your own.\n"
    top += "".join(f"# WARNING: {printable(warning)}\n" for warning in warnings)
    return Proposed("\n".join([top, *tables]), warnings)


def _keys(table: dict[str, object]) -> str:
    return "".join(f"{key} = {toml_value(value)}\n" for key, value in table.items())
