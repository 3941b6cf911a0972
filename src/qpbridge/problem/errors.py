"""The exceptions that qpbridge raises."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from sys import _getframe


class Error(Exception):
    """The base of every qpbridge error. A backend's own exception becomes a failed attempt instead.

    Examples:
        >>> import qpbridge as qb
        >>> try:
        ...     qb.read("missing.mps")
        ... except qb.Error as error:
        ...     print(error)
        missing.mps: No such file or directory
    """


class ProblemError(Error, ValueError):
    """The data does not state a problem. It is also a `ValueError`.

    Examples:
        >>> import qpbridge as qb
        >>> qb.QP(None, [1, float("nan")])
        Traceback (most recent call last):
        qpbridge.problem.errors.ProblemError: q[1] is NaN
    """


class NonConvexError(ProblemError):
    """The problem has negative curvature, beyond rounding. It is a kind of `ProblemError`.

    Examples:
        >>> import qpbridge as qb
        >>> qb.solve(qb.QP([[-1]], [0]))
        Traceback (most recent call last):
        qpbridge.problem.errors.NonConvexError: P is not positive semidefinite...
    """


class UnsupportedError(Error):
    """No route leads from the problem to the backend. The message names backends that have one.

    Examples:
        >>> import qpbridge as qb
        >>> qb.solve(qb.SOCP([3, 4], qb.Cone([[1, 0], [0, 1]], e=5)), "osqp")
        Traceback (most recent call last):
        qpbridge.problem.errors.UnsupportedError: osqp cannot take ...clarabel...
    """


class BackendNotInstalledError(Error):
    """The backend's package is missing. The message has the command that installs it.

    Examples:
        >>> import qpbridge as qb
        >>> try:
        ...     solution = qb.solve(qb.QP([[1]], [-1]), "daqp")
        ... except qb.BackendNotInstalledError:
        ...     solution = qb.solve(qb.QP([[1]], [-1]))
        >>> print(solution.status)
        optimal
    """


class ConfigError(Error):
    """A setting, or the name of a backend, pass or option, is wrong.

    Examples:
        >>> import qpbridge as qb
        >>> qb.Config("osqb")
        Traceback (most recent call last):
        qpbridge.problem.errors.ConfigError: ...unknown backend 'osqb'; did you mean 'osqp'?
    """


class FormatError(Error):
    """A file cannot be read or written, or its format cannot hold the problem.

    Examples:
        >>> import qpbridge as qb
        >>> qb.write(qb.QP([[1]], [0]), "a.cbf")
        Traceback (most recent call last):
        qpbridge.problem.errors.FormatError: a.cbf: CBF cannot hold a quadratic objective...
    """


class SolveError(Error):
    """An answer was needed, and there is none.

    `solve` itself never raises this. `raise_for_status`, `conflict`, `relax` and `differentiate`
    do.

    Examples:
        >>> import qpbridge as qb
        >>> qb.solve(qb.QP(None, [1])).raise_for_status()
        Traceback (most recent call last):
        qpbridge.problem.errors.SolveError: unbounded on ...
    """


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
