"""What other packages read of a problem, beyond its public members."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import TypeVar

from qpbridge.kernels.check import cost_of, diagonal_model_of
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.curvature import Curvature, Limits, OutOfTimeError
from qpbridge.problem.labels import Axis, names_or_labels
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Dense, Matrix, Vector
from qpbridge.problem.names import Names
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.traits import Traits, measured_traits

_Value = TypeVar("_Value", float, Vector)

# Every solve reads these several times, and a getter is called without a frame.
has_cones: Callable[[Problem], bool] = attrgetter("_has_cones")
# It is measured on first use, which may raise `NonConvexError`.
curvature_of: Callable[[Problem], Curvature] = attrgetter("_curvature")


@dataclass(frozen=True, slots=True)
class Cost:
    """The objective at a point, with the sizes that errors are measured against."""

    value: float
    size: float
    gradient: Vector
    terms: Vector


def argument_names(problem: Problem | type[Problem]) -> tuple[str, ...]:
    return problem._argument_names()


def block_sizes(problem: Problem) -> tuple[int, int, int, int]:
    """Return the size of each block of `Names`."""
    return problem._block_sizes


def is_weighted(problem: LSQ) -> bool:
    """Say whether a fit has weights or a ridge."""
    return problem._is_weighted


def root_of_ridge(problem: LSQ) -> Matrix:
    """Return the last rows of `objective_matrix`, which state the ridge."""
    return problem._root_of_ridge


def target_of(problem: LSQ, d: Vector) -> Vector:
    """Return the `target` that the fit would have with another d."""
    return problem._target_of(d)


def measure_within(problem: Problem, deadline: float, memory: float) -> bool:
    """Measure a large problem's curvature within a solve's limits. Say whether there was time."""
    if known_curvature(problem) is None:
        try:
            limits = problem._limited(Limits(memory=memory, deadline=deadline))
            vars(problem)["_curvature"] = problem._measure(limits)
        except OutOfTimeError:
            return False
    return True


def known_curvature(problem: Problem) -> Curvature | None:
    """Return the curvature, if it has been measured."""
    return vars(problem).get("_curvature")


def cholesky_of(problem: Quadratic) -> Dense:
    """Return R with R'R = P, in its upper triangle."""
    return problem._cholesky


def structure_of(problem: Problem) -> Traits:
    """Return a problem's traits without measuring curvature, which can cost as much as a solve.

    Args:
        problem: Any problem, convex or not.

    Returns:
        `Traits` whose sizes and sparsity are measured. Do not rely on their curvature.

    Examples:
        >>> import qpbridge as qb
        >>> from qpbridge.extend import structure_of
        >>> structure_of(qb.QP([[2, 1], [1, 2]], [1, 1], lb=0)).bounds
        2
    """
    return problem._structure


def traits_given(problem: Problem, curvature: Curvature) -> Traits:
    return measured_traits(problem, problem._form, curvature)


def cost_at(problem: Problem, x: Vector) -> Cost:
    """Return the objective at x, with its gradient and their terms."""
    return Cost(*cost_of(problem, x))


def diagonal_model(problem: Problem) -> tuple[Vector, Vector]:
    """Return the Hessian's diagonal, and the gradient at 0, or for a fit its terms."""
    return diagonal_model_of(problem)


def in_stated_sense(problem: Problem, value: _Value) -> _Value:
    """Turn minimised values into those of the objective as it was stated, or back."""
    return 0.0 - value if problem.maximize else value


def same_matrices(problem: Problem, other: Problem) -> bool:
    return (
        problem.G is other.G
        and problem.A is other.A
        and (
            problem.objective_matrix is other.objective_matrix
            or getattr(problem, "P", problem) is getattr(other, "P", other) is None
        )
        and type(problem) is type(other)
        and ("cones" not in problem._OBJECTIVE_FIELDS or problem.cones.matrix is other.cones.matrix)
    )


def same_structure(problem: Problem, other: Problem) -> bool:
    """Say whether only vectors differ, with the same bounds finite, equal, crossed, or 0."""
    return same_matrices(problem, other) and problem._bound_pattern == other._bound_pattern


def same_shapes(problem: Problem, other: Problem) -> bool:
    """The same, where the values and the patterns of the matrices may differ too."""
    return (
        type(problem) is type(other)
        and problem.objective_matrix.shape == other.objective_matrix.shape
        and len(problem.b) == len(other.b)
        and (
            "cones" not in problem._OBJECTIVE_FIELDS
            or mx.equal(problem.cones.sizes, other.cones.sizes)
        )
        and problem._bound_pattern == other._bound_pattern
    )


def labels_of(problem: Problem) -> Mapping[str, Axis]:
    """Return the labels of the pandas arguments: for x, and for the rows of each matrix."""
    return problem._labels


def shown_names(problem: Problem) -> Names:
    """Return what results and messages call the variables and the constraints."""
    return names_or_labels(problem.names, problem._labels)
