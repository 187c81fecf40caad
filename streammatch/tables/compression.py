"""gzip, bzip2, xz and zstd, unpacked a chunk at a time, so that a bomb is caught as it grows."""

import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

CHUNK_BYTES = 1 << 16
RATIO_APPLIES_FROM = 16 << 20
MAX_GZIP_RATIO = 200  # real logs shrink 5 to 30 times, a bomb about 1,000 times
MAX_RATIO = 500  # the others pack real logs up to 100 times, and bombs many thousand times
_MAX_XZ_MEMORY = 256 << 20  # `xz -9` needs 65 MB


class UnpackError(Exception):
    """Its message is fit to show after the file's name."""


class _Decompressor(Protocol):
    @property
    def eof(self) -> bool: ...
    @property
    def needs_input(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, max_length: int) -> bytes: ...


class _Gzip:
    """zlib with the interface of the others."""

    def __init__(self) -> None:
        self._inflater = zlib.decompressobj(wbits=31)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        inflater = self._inflater
        chunk = inflater.decompress(inflater.unconsumed_tail + data, max_length)
        self.eof, self.unused_data = inflater.eof, inflater.unused_data
        self.needs_input = not inflater.unconsumed_tail and len(chunk) < max_length
        return chunk


def _bzip2() -> _Decompressor:
    import bz2

    return bz2.BZ2Decompressor()


def _xz() -> _Decompressor:
    import lzma

    return lzma.LZMADecompressor(memlimit=_MAX_XZ_MEMORY)


def _zstd() -> _Decompressor:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd

    return zstd.ZstdDecompressor()


class Compression(NamedTuple):
    name: str
    signatures: tuple[bytes, ...]
    start: Callable[[], _Decompressor]
    max_ratio: int = MAX_RATIO

    def unpack(self, packed: Iterable[bytes]) -> Iterator[bytes]:
        """Archives may be joined end to end, or padded with zeros."""
        decompressor = self._start()
        read = written = 0
        for pending in packed:
            read += len(pending)
            while pending or not (decompressor.eof or decompressor.needs_input):
                if decompressor.eof:
                    if not (pending := pending.lstrip(b"\0")):
                        break
                    decompressor = self._start()
                try:
                    chunk = decompressor.decompress(pending, CHUNK_BYTES)
                except Exception as error:  # each library has a type of its own
                    raise UnpackError(f"the {self.name} data is damaged ({error})") from None
                pending = decompressor.unused_data if decompressor.eof else b""
                written += len(chunk)
                if grows_too_much(read, written, self.max_ratio):
                    raise UnpackError(
                        f"the {self.name} data grows more than the limit of {self.max_ratio} "
                        "times; if that is right, unpack it first"
                    )
                if chunk:
                    yield chunk
        if not decompressor.eof:
            raise UnpackError(f"the {self.name} data is truncated; copy or export the file again")

    def _start(self) -> _Decompressor:
        try:
            return self.start()
        except ImportError:
            raise UnpackError(f"this Python was built without {self.name}; unpack it") from None


_BZIP2_BLOCKS = (b"1AY&SY", b"\x17rE8P\x90")  # the first, or the end of an empty archive
_COMPRESSIONS = (
    Compression("gzip", (b"\x1f\x8b",), _Gzip, MAX_GZIP_RATIO),
    Compression(
        "bzip2",
        tuple(b"BZh%d%b" % (level, block) for level in range(1, 10) for block in _BZIP2_BLOCKS),
        _bzip2,
    ),
    Compression("xz", (b"\xfd7zXZ\0",), _xz),
    Compression("zstd", (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"), _zstd),
)


def compression_of(start: bytes) -> Compression | None:
    return next((each for each in _COMPRESSIONS if start.startswith(each.signatures)), None)


def grows_too_much(packed: int, unpacked: int, max_ratio: int = MAX_RATIO) -> bool:
    return unpacked > max(RATIO_APPLIES_FROM, packed * max_ratio)
