"""Between paths and bytes: extensions, gzip, size limits, and errors that name the file."""

import gzip
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from glob import glob
from pathlib import Path
from typing import TypeAlias, TypeVar

from qpbridge.formats import limits
from qpbridge.problem.errors import FormatError, NonConvexError, ProblemError
from qpbridge.support.files import write_atomically
from qpbridge.support.interruptions import reraise_interruption

PathLike: TypeAlias = str | os.PathLike[str]

_Handler = TypeVar("_Handler")

_GZIP_MARK = b"\x1f\x8b"
_PIECE = 2**24


def extension(file: Path) -> str:
    """Return the extension in lower case, without a closing .gz."""
    return Path(file.name.lower().removesuffix(".gz")).suffix


def expanded(path: PathLike) -> list[Path]:
    """Return the files that a path with wildcards matches, or else the path itself.

    Not every shell expands them. A file whose name only looks like a pattern comes first.
    """
    found = [] if os.path.lexists(path) or "\0" in os.fspath(path) else glob(os.fspath(path))  # noqa: PTH207
    return in_order(map(Path, found)) or [Path(path)]


def in_order(files: Iterable[Path]) -> list[Path]:
    """Sort paths so that step2 comes before step10."""
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda m: m[0].zfill(20), str(file)))


def handler(file: Path, handlers: Mapping[str, _Handler]) -> _Handler:
    if file.is_dir():
        raise FormatError("this is a folder, not a file")
    if extension(file) not in handlers:
        raise FormatError(f"the name must end in one of {', '.join(handlers)}, with or without .gz")
    return handlers[extension(file)]


@contextmanager
def about(path: PathLike) -> Iterator[Path]:
    """Turn what goes wrong with a file into a `FormatError` that names it."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise FormatError(f"expected the path of a file, not {path!r}")
    try:
        yield Path(path)
    except OSError as error:
        reraise_interruption(error)
        cause = os.strerror(error.errno) if error.errno else error  # the same on every system
        raise FormatError(f"{path}: {cause}") from None
    except NonConvexError as error:
        raise type(error)(f"{path}: {error}") from None
    except (FormatError, ProblemError) as error:
        raise FormatError(f"{path}: {error}") from None


@contextmanager
def reading(path: PathLike, *, size_limits: bool = True) -> Iterator[Path]:
    """Like `about`, for a file that `load` and a reader take, under the limits on its size."""
    with about(path) as file, limits.for_one_file(limited=size_limits):
        yield file


def load(file: Path) -> bytes:
    """Return a file's bytes, unpacked. Its content says whether it is gzipped, not its name."""
    limits.require_readable(file.stat().st_size)
    pieces, size = [], 0
    with file.open("rb") as stream:  # a pipe or a device has no size beforehand
        while piece := stream.read(_PIECE):
            pieces.append(piece)
            limits.require_readable(size := size + len(piece))
    data = b"".join(pieces)
    if data.startswith(_GZIP_MARK):
        [data] = limits.unpack([memoryview(data)])
    if not data:
        raise FormatError("the file is empty")
    return data


def store(file: Path, content: bytes) -> None:
    limits.require_writable("the file", len(content))  # or it could not be read again
    if file.suffix.lower() == ".gz":
        packed = gzip.compress(content, 6, mtime=0)
        too_well = len(content) > limits.most_unpacked(len(packed))  # for the same reason
        content = gzip.compress(content, 0, mtime=0) if too_well else packed
    write_atomically(file, content)


def require_writable(path: PathLike, handlers: Mapping[str, object]) -> None:
    """Fail before long work rather than after it."""
    with about(path) as file:
        handler(file, handlers)
        if not file.parent.is_dir():
            raise FormatError(f"there is no folder {file.parent}")
        if not os.access(file.parent, os.W_OK):
            raise FormatError(f"the folder {file.parent} cannot be written to")


def require_apart(outputs: Iterable[PathLike], sources: Iterable[object]) -> None:
    """Refuse an output that is among those sources that are paths."""
    read = {os.path.realpath(path) for path in sources if isinstance(path, str | os.PathLike)}
    for path in outputs:
        if os.path.realpath(path) in read:
            raise FormatError(f"{path}: this is an input, and is not overwritten")
