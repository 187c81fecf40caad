"""JSON in its three layouts (lines, one array, indented objects), handed on as JSON Lines."""

import json
import re
from codecs import BOM_UTF8
from collections.abc import Callable, Iterator
from functools import partial

from streammatch.events import MAX_NESTING
from streammatch.tables.compression import CHUNK_BYTES
from streammatch.tables.source import MEGABYTE
from streammatch.tables.text import Block, TextFile

Blocks = Callable[[], Iterator[Block]]
"""Starts a pass. Each block has one value a line."""

BAD_JSON = (ValueError, RecursionError)

_MAX_VALUE_CHARS = 4 * MEGABYTE
_SUFFIX = re.compile(r"\.(?:jsonl?|ndjson)(?:\.gz)?$", re.I)
_ARRAY = re.compile(r"\s*\[\s*(?:\{|\]\s*$|$)")
_INDENTED = re.compile(r'\s*\{[ \t]*\n\s*"')
_OBJECT_LINE = re.compile(r'^[ \t]*\{[ \t]*(?:"(?!")|\})', re.M)
_BETWEEN_VALUES = re.compile(r"[\s,]*")


def json_blocks(file: TextFile, head: str) -> Blocks | None:
    """How to read a file that starts with `head`, or None if it is not JSON."""
    first, _, rest = head.strip().partition("\n")
    is_stray_line = first.rstrip().endswith("]") and rest.startswith("{")
    if (_ARRAY.match(head) and not is_stray_line) or _INDENTED.match(head):
        return partial(_regrouped, file)
    if first.startswith("{") or _OBJECT_LINE.search(head):
        return file.blocks
    is_table = "time" in first.lower() and not first.startswith("[")
    return file.blocks if _SUFFIX.search(file.name) and not is_table else None


def filled_lines(block: Block) -> list[tuple[int, bytes]]:
    """The lines that are not blank, numbered, without the byte-order marks of joined files."""
    texts = (text.removeprefix(BOM_UTF8) for text in block.text.split(b"\n"))
    return [(line, text) for line, text in zip(block.lines, texts, strict=False) if text.strip()]


def _regrouped(file: TextFile) -> Iterator[Block]:
    lines: list[int] = []
    block = bytearray()
    for line, value in _values(file):
        lines.append(line)
        block += value.replace("\n", " ").encode("utf-8", "surrogateescape") + b"\n"
        if len(block) >= CHUNK_BYTES:
            yield Block(lines, bytes(block))
            lines, block = [], bytearray()
    if lines:
        yield Block(lines, bytes(block))


def _values(file: TextFile) -> Iterator[tuple[int, str]]:
    """Yield the text of each value in an array, or in a series, with the line it starts on."""
    scan = json.JSONDecoder(strict=False, parse_int=str, parse_float=str).raw_decode
    pieces = file.pieces()
    text, at, line = "", 0, 1
    in_array = ended = False
    while True:
        gap = _BETWEEN_VALUES.match(text, at)
        assert gap is not None
        line += gap[0].count("\n")
        at = gap.end()
        if text[at : at + 1] == ("]" if in_array else "["):
            in_array = not in_array
            at += 1
            continue
        try:
            end = scan(text, at)[1]
        except RecursionError:
            raise file.error(f"the JSON is nested deeper than {MAX_NESTING} levels", line) from None
        except json.JSONDecodeError as error:
            if ended and at == len(text) and not in_array:
                return
            if ended or len(text) - at > _MAX_VALUE_CHARS:
                line += text.count("\n", at, error.pos)
                raise file.error(_explain(error, text, ended), line) from None
        else:
            if ended or end < len(text):
                yield line, text[at:end]
                line += text.count("\n", at, end)
                at = end
                continue
        piece = next(pieces, None)
        ended = piece is None
        text, at = text[at:] + (piece or ""), 0


def _explain(error: json.JSONDecodeError, text: str, ended: bool) -> str:
    if error.msg.startswith("Unterminated") or not text[error.pos + 10 :].strip():
        if ended:
            return f"the JSON is cut short or damaged at its end ({error.msg})"
        return f"an event is larger than the limit of {_MAX_VALUE_CHARS // MEGABYTE} MB"
    return f"not valid JSON ({error.msg})"
