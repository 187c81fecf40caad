"""Decisions as JSON Lines, CSV or Parquet: a row for each, and a column for each field."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import IO, Any, Literal

import msgspec

from streammatch.errors import ConfigError, missing_extra
from streammatch.events import Decision, encode_json, encode_lines

Format = Literal["jsonl", "csv", "parquet"]
Write = Callable[[Sequence[Decision]], None]

_COLUMNS = Decision.__struct_fields__
_ROW_GROUP = 20_000
# A spreadsheet that expects another separator starts a cell after a semicolon, tab or line end.
_FORMULA_START = re.compile(
    r"""(?:^|(?<=[;\t\r\n]))(?=[\s"]{0,1000}[-=+@\uff0d\uff1d\uff0b\uff20])"""
)
_NO_SEPARATORS = str.maketrans({"\t": " ", "\r": " ", "\n": " ", ";": "\\u003b"})  # within JSON


def check_available(format: Format) -> None:
    """Before any file is replaced."""
    if format == "parquet":
        try:
            import pyarrow.parquet  # noqa: F401
        except ImportError:
            raise ConfigError(missing_extra("writing Parquet", "parquet")) from None


def decision_writer(stream: IO[bytes], format: Format) -> AbstractContextManager[Write]:
    return {"jsonl": _json_lines, "csv": _csv, "parquet": _parquet}[format](stream)


@contextmanager
def _json_lines(stream: IO[bytes]) -> Iterator[Write]:
    def write(decisions: Sequence[Decision]) -> None:
        stream.write(encode_lines(decisions))
        stream.flush()

    yield write


@contextmanager
def _csv(stream: IO[bytes]) -> Iterator[Write]:
    def write_rows(rows: Sequence[Sequence[object]]) -> None:
        text = io.StringIO()
        csv.writer(text).writerows(rows)
        stream.write(text.getvalue().encode(errors="backslashreplace"))
        stream.flush()

    write_rows([_COLUMNS])
    yield lambda decisions: write_rows(
        [list(map(_cell, msgspec.structs.astuple(decision))) for decision in decisions]
    )


def _cell(value: object) -> object:
    """Text that could be a formula gets an apostrophe. A list is JSON, and so starts with [."""
    if isinstance(value, str):
        return _FORMULA_START.sub("'", value)
    if isinstance(value, list | dict):
        return encode_json(value).decode().translate(_NO_SEPARATORS)
    return value


@contextmanager
def _parquet(stream: IO[bytes]) -> Iterator[Write]:
    import pyarrow.parquet

    fields = msgspec.inspect.type_info(Decision).fields  # type: ignore[attr-defined]
    schema = pyarrow.schema([(field.name, _arrow_type(field.type)) for field in fields])
    held: list[Decision] = []

    def flush() -> None:
        columns = {name: [getattr(decision, name) for decision in held] for name in _COLUMNS}
        columns["data"] = [
            each and [encode_json(data).decode() for data in each] for each in columns["data"]
        ]
        writer.write_table(pyarrow.table(columns, schema=schema))
        held.clear()

    def write(decisions: Sequence[Decision]) -> None:
        held.extend(decisions)
        if len(held) >= _ROW_GROUP:
            flush()

    with pyarrow.parquet.ParquetWriter(stream, schema, compression="zstd") as writer:
        try:
            yield write
        finally:
            if held:
                flush()


def _arrow_type(kind: Any) -> Any:
    """Anything but a number, a list or a map is text; `data` is text that holds JSON."""
    import pyarrow

    match kind:
        case msgspec.inspect.UnionType():
            return _arrow_type(kind.types[0])
        case msgspec.inspect.ListType():
            return pyarrow.list_(_arrow_type(kind.item_type))
        case msgspec.inspect.DictType():
            return pyarrow.map_(pyarrow.string(), _arrow_type(kind.value_type))
        case msgspec.inspect.FloatType():
            return pyarrow.float64()
        case msgspec.inspect.IntType():
            return pyarrow.int64()
    return pyarrow.string()
