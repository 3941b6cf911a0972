"""Internal. Problem files."""

import os
from collections.abc import Callable
from pathlib import Path

from qpbridge.formats.mat import read_mat
from qpbridge.formats.npz import read_npz
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import FormatError, NonConvexError, ProblemError

_READERS: dict[str, Callable[[bytes], Problem]] = {".mat": read_mat, ".npz": read_npz}


def read(path: str | os.PathLike[str]) -> Problem:
    """Read a problem from a .mat or .npz file. A `FormatError` names the file and the cause."""
    file = Path(path)
    reader = _READERS.get(file.suffix.lower())
    if reader is None:
        raise FormatError(f"{file}: the name must end in one of {', '.join(_READERS)}")
    try:
        return reader(file.read_bytes())
    except OSError as error:
        raise FormatError(f"{file}: {error.strerror or error}") from None
    except NonConvexError:
        raise
    except (FormatError, ProblemError) as error:
        raise FormatError(f"{file}: {error}") from None
