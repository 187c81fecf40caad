"""Text in any common encoding and line ending, handed on as UTF-8 with plain line feeds.

A byte-order mark decides the encoding, then the caller's setting. Otherwise the text is UTF-8,
and stray bytes that sit in words as Western accents do are read as Windows-1252, with a note.
Other stray bytes are kept, so that only the rows that need them fail: see `is_garbled`.
"""

import codecs
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import IO, NamedTuple, Self

from streammatch.errors import quote
from streammatch.tables.source import MEGABYTE, Source, temporary_file

MAX_LINE_BYTES = 16 * MEGABYTE
MAX_TEXT_BYTES = 16 * MEGABYTE
GARBLED = 'the text is not UTF-8; save it as UTF-8, or set `encoding` (such as "cp1251" or "gbk")'
HEAD_BYTES = 1 << 16

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The "surrogateescape" handler turns the stray byte 0xNN into the character U+DCNN.
_STRAY = re.compile("[\udc80-\udcff]")
_NOT_WESTERN = re.compile(
    "[\udc81\udc83\udc86-\udc89\udc8d\udc8f\udc90\udc98\udc9d\udcfe\udcff]"
    "|[\udc80-\udcff]{3}|(?<![A-Za-z])[\udc80-\udcff]{2}(?![A-Za-z])"
    # Some pairs of a double-byte code page are valid UTF-8 by chance, right beside stray bytes.
    "|[\udc80-\udcff][^\0-\x7f\udc80-\udcff]|[^\0-\x7f\udc80-\udcff][\udc80-\udcff]"
)
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") for byte in range(128, 256)}
_NOT_FOR_FILES = ("idna", "punycode", "unicode-escape", "raw-unicode-escape")
_FENCE = re.compile(r"\A(\s*)```\w*[ \t]*(\n.*\n)```\s*\Z", re.S)


class Block(NamedTuple):
    """Whole lines, each ending in a line feed, and their numbers in the file."""

    lines: Sequence[int]
    text: bytes


def is_garbled(text: str) -> bool:
    """Whether `text` holds bytes that could not be decoded."""
    return not text.isascii() and _STRAY.search(text) is not None


def check_encoding(name: str) -> str:
    """Return the standard name of a text encoding, or raise ValueError."""
    with suppress(LookupError, ValueError):
        "a".encode(name)
        if (standard := codecs.lookup(name).name) not in _NOT_FOR_FILES:
            return standard
    raise ValueError(f'unknown encoding {quote(name)}; try "utf-8" or "cp1252"')


class TextFile(Source):
    """A text that can be read many times. `notes` gathers what was inferred about it."""

    def __init__(
        self, path: Path, encoding: str | None = None, max_bytes: int | None = None
    ) -> None:
        super().__init__(path, max_bytes)
        self.notes: list[str] = []
        self._encoding = encoding
        self._helpers = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        super().close()
        self._helpers.close()

    def scratch_file(self) -> IO[bytes]:
        """A temporary file that lasts as long as this one is open."""
        return self._helpers.enter_context(temporary_file())

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def log_notes(self) -> None:
        """Send the notes to the logging system, for callers that have no other way to tell."""
        if self.notes:
            import logging

            for note in self.notes:
                logging.getLogger("streammatch").warning("%s: %s", self.name, note)

    def head(self) -> str:
        """The start of the text, to tell its format by. The last line may be cut short."""
        head = b""
        for piece in self._utf8():
            head += piece
            if len(head) >= HEAD_BYTES:
                break
        return head.decode("utf-8", "surrogateescape")

    def pieces(self) -> Iterator[str]:
        """Yield the text in pieces that may end anywhere, however long its lines are."""
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        for piece in self._utf8():
            yield self._as_western(decoder.decode(piece))
        yield decoder.decode(b"", final=True)

    def blocks(self) -> Iterator[Block]:
        """Yield the text in blocks of about 64 kB."""
        line = 1
        held: list[bytes] = []
        held_bytes = 0
        for piece in self._utf8():
            end = piece.rfind(b"\n") + 1
            if end:
                block = b"".join([*held, piece[:end]])
                lines = range(line, line + block.count(b"\n"))
                yield Block(lines, self._bytes_as_western(block))
                line = lines.stop
                held, held_bytes = [], 0
            held.append(piece[end:])
            held_bytes += len(piece) - end
            if held_bytes > MAX_LINE_BYTES:
                raise self.error(f"longer than the limit of {MAX_LINE_BYTES // MEGABYTE} MB", line)
        if held_bytes:
            yield Block([line], self._bytes_as_western(b"".join([*held, b"\n"])))

    def lines(self) -> Iterator[str]:
        """Yield every line without its ending."""
        for _, block in self.blocks():
            yield from block[:-1].decode("utf-8", "surrogateescape").split("\n")

    def _utf8(self) -> Iterator[bytes]:
        chunks = self.chunks()
        first = next(chunks, b"")
        encoding = self._choose_encoding(first)
        pieces: Iterable[bytes] = chain([first.removeprefix(codecs.BOM_UTF8)], chunks)
        if encoding != "utf-8":
            pieces = self._transcoded(pieces, encoding)
        after_return = False
        for piece in pieces:
            if after_return:
                piece = piece.removeprefix(b"\n")
            after_return = piece.endswith(b"\r")
            if b"\r" in piece:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            yield piece

    def _choose_encoding(self, first: bytes) -> str:
        try:
            given = None if self._encoding is None else check_encoding(self._encoding)
        except ValueError as error:
            raise self.error(str(error)) from None
        if first.startswith(codecs.BOM_UTF8):
            return "utf-8"
        for mark, encoding in _MARKS:
            if first.startswith(mark):
                return encoding
        if given is not None:
            return given
        start = first[:256]
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 16:
            return "utf-16-le" if odd > even else "utf-16-be"
        if even + odd > len(start) / 4:
            raise self.error("this is binary data, not text")
        return "utf-8"

    def _transcoded(self, pieces: Iterable[bytes], encoding: str) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(encoding)()
        line = 1
        try:
            for piece in pieces:
                text = decoder.decode(piece)
                line += text.count("\n")
                yield text.encode()
            yield decoder.decode(b"", final=True).encode()
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object[: error.start].count(b"\n")
            message = f"not valid {encoding}: the file is cut short, or `encoding` is wrong"
            raise self.error(message, line) from None

    def _bytes_as_western(self, block: bytes) -> bytes:
        if block.isascii():
            return block
        text = self._as_western(block.decode("utf-8", "surrogateescape"))
        return text.encode("utf-8", "surrogateescape")

    def _as_western(self, text: str) -> str:
        if self._encoding is not None or not is_garbled(text) or _NOT_WESTERN.search(text):
            return text
        self.note("not UTF-8, so read as Windows-1252; set `encoding` if accents look wrong")
        return text.translate(_WESTERN)


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return a config's text with plain line feeds, whichever editor saved it.

    Undecodable bytes are an error except in `#` comment lines. A Markdown fence around the
    whole text is dropped, and no-break spaces outside quotes become spaces.
    """
    with TextFile(path, encoding, MAX_TEXT_BYTES) as file:
        text = "".join(file.pieces())
        if is_garbled(text):
            for number, line in enumerate(text.split("\n"), 1):
                if is_garbled(line) and not line.lstrip().startswith("#"):
                    raise file.error("the text is not UTF-8; save the file as UTF-8", number)
            text = _STRAY.sub("?", text)
        if file.notes:
            file.notes = ["not UTF-8, so read as Windows-1252; save it as UTF-8 to be sure"]
            file.log_notes()
    if "\xa0" in text:
        text = re.sub(r"\"[^\"\n]*\"|'[^'\n]*'|\xa0", lambda at: at[0].strip("\xa0") or " ", text)
    return _FENCE.sub(r"\1\2", text)
