"""How large a file may be. A few bytes can declare, or unpack to, more than any memory holds."""

import zlib
from collections.abc import Iterator

from qpbridge.problem.errors import FormatError

# A file, and all that it unpacks to. MATLAB's own limit for a variable is the same.
MOST_BYTES = 2**31

# Variables, or rows, that a file may declare without listing them.
MOST_DECLARED = 20_000_000

# This much unpacks to 4 MB at most.
_PIECE = 2**12


def require_bytes(what: str, count: int) -> None:
    if count > MOST_BYTES:
        raise FormatError(f"{what} takes more than the limit of {MOST_BYTES} bytes")


def require_declared(what: str, count: int) -> None:
    if count > MOST_DECLARED:
        raise FormatError(f"{what} declares a size of {count}; the limit is {MOST_DECLARED}")


def unpack(streams: list[memoryview]) -> list[bytes]:
    """Unpack gzip or zlib streams. They are measured first, without keeping anything."""
    total = 0
    try:
        for stream in streams:
            for piece in _pieces(stream):
                total += len(piece)
                require_bytes("unpacked, it", total)
        return [b"".join(_pieces(stream)) for stream in streams]
    except zlib.error as error:
        raise FormatError(f"the compressed data is damaged ({error})") from None


def _pieces(stream: memoryview) -> Iterator[bytes]:
    unpacker = None
    for start in range(0, len(stream), _PIECE):
        packed = bytes(stream[start : start + _PIECE])
        while packed:
            if unpacker is None or unpacker.eof:  # gzip files may be joined, or padded with zeros
                if not (packed := packed.lstrip(b"\0")):
                    break
                unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # either header
            yield unpacker.decompress(packed)
            packed = unpacker.unused_data
    if unpacker is None or not unpacker.eof:
        raise FormatError("the compressed data is cut off")
