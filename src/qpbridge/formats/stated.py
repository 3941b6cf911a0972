"""Between problems and the forms in which files state them."""

from typing import TypeVar

import numpy as np

from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.derived import derived, marked
from qpbridge.problem.matrices import Matrix, Vector
from qpbridge.problem.names import Names
from qpbridge.problem.quadratic import QP, Quadratic

_Kind = TypeVar("_Kind", bound=Quadratic)


def from_ranges(
    P: "Matrix | None",
    q: Vector,
    constant: float,
    M: Matrix,
    lower: Vector,
    upper: Vector,
    lb: Vector,
    ub: Vector,
    names: Names = Names(),  # noqa: B008  (a tuple)
) -> QP:
    """Return the QP with lower <= Mx <= upper, whose rows with equal limits are equalities.

    `names.G` names all rows of M.
    """
    equal = (lower == upper) & np.isfinite(upper)
    problem = QP(
        P, q, mx.take_rows(M, ~equal), upper[~equal], mx.take_rows(M, equal), upper[equal], lb, ub,
        h_lower=lower[~equal], constant=constant,
    )  # fmt: skip
    G, A = (
        [names.G[k] for k in np.flatnonzero(side).tolist()] if names.G else ()
        for side in (~equal, equal)
    )
    return problem.with_names(x=names.x, G=G, A=A)


def in_sense(problem: _Kind, maximize: bool) -> _Kind:
    """Take a problem whose objective is as a file states it, and mark it as a maximisation."""
    return marked(_negated(problem), problem.names, True) if maximize else problem


def as_stated(problem: Problem) -> Problem:
    """Return a problem's data as a file states it. The result is only for writing."""
    return in_sense(problem, problem.maximize) if isinstance(problem, Quadratic) else problem


def _negated(problem: _Kind) -> _Kind:
    P = problem.P
    if P is not None:
        P = 0.0 - P if isinstance(P, np.ndarray) else mx.sparse(-P)
    return derived(problem, P=P, q=0.0 - problem.q, constant=0.0 - problem.constant)
