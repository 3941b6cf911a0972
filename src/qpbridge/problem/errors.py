"""The exceptions that qpbridge raises."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from sys import _getframe


class Error(Exception):
    """The base of every qpbridge error."""


class ProblemError(Error, ValueError):
    """The data does not state a problem."""


class NonConvexError(ProblemError):
    """The objective has negative curvature beyond rounding."""


class UnsupportedError(Error):
    """No route leads from the problem to the backend."""


class BackendNotInstalledError(Error):
    """The backend's package is missing."""


class ConfigError(Error):
    """A setting, or the name of a backend, pass or option, is wrong."""


class FormatError(Error):
    """A file cannot be read or written, or its format cannot hold the problem."""


class SolveError(Error):
    """A solution is not optimal (`raise_for_status`), or feasibility is undecided (`conflict`)."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the message for a name that is not among the known ones."""
    choices = sorted(set(known))
    folded = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    if nearest:
        return f"unknown {kind} {name!r}; did you mean {folded[nearest[0]]!r}?"
    return f"unknown {kind} {name!r}; the choices are: {', '.join(choices) or 'none'}"


def warn(message: str) -> None:
    """Warn at the first line outside this package, however deep the call."""
    package, level = str(Path(__file__).parents[1]), 1
    frame = _getframe()
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__", "").startswith("pandas.")  # which calls back for @
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
