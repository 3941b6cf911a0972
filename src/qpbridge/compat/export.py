"""A problem as a CVXPY problem."""

from typing import TYPE_CHECKING

import numpy as np

from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.cones import heads_of
from qpbridge.problem.curvature import Definiteness
from qpbridge.problem.errors import BackendNotInstalledError, NonConvexError
from qpbridge.problem.facts import curvature_of
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Indices
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.stacked import StackedConstraints

if TYPE_CHECKING:
    import cvxpy as cp


def to_cvxpy(problem: Problem) -> "cp.Problem":
    """State a problem in CVXPY.

    Args:
        problem: Any problem.

    Returns:
        A `cvxpy.Problem`, whose one variable is `var_dict["x"]`. Its `constraints` take the rows of
            G, the rows of A and the variables together, in up to three groups: those with equal
            bounds, the other upper bounds, and the other lower bounds. Then comes one constraint
            for each size of cone, from the smallest.

    Examples:
        >>> import qpbridge as qb
        >>> round(float(qb.to_cvxpy(qb.QP([[1]], [-3], ub=1)).solve("CLARABEL")), 6)
        -2.5
    """
    require_problem(problem)
    if curvature_of(problem).definiteness is Definiteness.INDEFINITE:  # CVXPY is told that P is PSD
        raise NonConvexError("CVXPY cannot state a P that is convex only where Ax = b")
    try:
        import cvxpy as cp
    except ImportError:
        raise BackendNotInstalledError(
            'CVXPY is missing; run: pip install "qpbridge[cvxpy]"'
        ) from None

    x = cp.Variable(problem.n, name="x")
    if isinstance(problem, LSQ):
        cost = 0.5 * cp.sum_squares(problem.objective_matrix.copy() @ x - problem.target)
    else:
        assert isinstance(problem, Quadratic)
        cost = problem.q @ x + problem.constant
        if problem.P is not None:
            cost += 0.5 * cp.quad_form(x, problem.P.copy(), assume_PSD=True)

    stacked, cones = StackedConstraints(problem), problem.cones
    rows = stacked.normals
    constraints: list[cp.Constraint] = []
    equal = stacked.equal & np.isfinite(stacked.upper)
    if len(chosen := np.flatnonzero(equal)):
        constraints.append(mx.take_rows(rows, chosen) @ x == stacked.upper[chosen])
    for sign, limit in ((1.0, stacked.upper), (-1.0, -stacked.lower)):
        if len(chosen := np.flatnonzero((limit < np.inf) & ~equal)):
            constraints.append(sign * mx.take_rows(rows, chosen) @ x <= limit[chosen])

    def block(chosen: Indices) -> "cp.Expression":
        return mx.take_rows(cones.matrix, chosen).copy() @ x + cones.offset[chosen]

    # Cones of one size make one constraint, which CVXPY compiles far faster than many.
    for size in np.unique(cones.sizes).tolist():
        places = heads_of(cones)[cones.sizes == size][:, None] + np.arange(size)
        head, tail = block(places[:, 0]), places[:, 1:]
        if size == 1:
            constraints.append(head >= 0)
        else:
            constraints.append(cp.SOC(head, cp.reshape(block(tail.ravel()), tail.shape, "C"), 1))

    return cp.Problem(cp.Maximize(-cost) if problem.maximize else cp.Minimize(cost), constraints)
