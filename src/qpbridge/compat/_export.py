"""A problem as a CVXPY problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.curvature import Definiteness
from qpbridge.problem.errors import BackendNotInstalledError, NonConvexError
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Indices, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.verify.limits import Limits

if TYPE_CHECKING:
    import cvxpy as cp


def to_cvxpy(problem: Problem) -> "cp.Problem":
    """Return the same problem in CVXPY. Its one variable is `var_dict["x"]`."""
    require_problem(problem)
    if problem._curvature.definiteness is Definiteness.INDEFINITE:  # CVXPY is told that P is PSD
        raise NonConvexError("CVXPY cannot state a P that is convex only where Ax = b")
    return export(problem).problem


@dataclass(frozen=True)
class Exported:
    """`point` reads CVXPY's values after a solve, with our signs."""

    problem: "cp.Problem"
    point: Callable[[], Point | None]


def export(problem: Problem) -> Exported:
    try:
        import cvxpy as cp
    except ImportError:
        raise BackendNotInstalledError(
            'CVXPY is missing; run: pip install "qpbridge[cvxpy]"'
        ) from None

    x = cp.Variable(problem.n, name="x")
    if isinstance(problem, LSQ):
        cost = 0.5 * cp.sum_squares(problem._objective_matrix.copy() @ x - problem._target)
    else:
        assert isinstance(problem, Quadratic)
        cost = problem.q @ x + problem.constant
        if problem.P is not None:
            cost += 0.5 * cp.quad_form(x, problem.P.copy(), assume_PSD=True)

    limits, cones = Limits(problem), problem.cones
    rows = mx.stack([mx.sparse(limits.matrix), mx.identity(problem.n)])
    linear: list[tuple[Indices, float, cp.Constraint]] = []
    equal = limits.equal & np.isfinite(limits.upper)
    if len(chosen := np.flatnonzero(equal)):
        linear.append((chosen, 1.0, mx.take_rows(rows, chosen) @ x == limits.upper[chosen]))
    for sign, limit in ((1.0, limits.upper), (-1.0, -limits.lower)):
        if len(chosen := np.flatnonzero((limit < np.inf) & ~equal)):
            linear.append((chosen, sign, sign * mx.take_rows(rows, chosen) @ x <= limit[chosen]))

    def block(chosen: Indices) -> "cp.Expression":
        return mx.take_rows(cones.matrix, chosen).copy() @ x + cones.offset[chosen]

    # Cones of one size make one constraint, which CVXPY compiles far faster than many.
    conic: list[tuple[Indices, cp.Constraint]] = []
    for size in np.unique(cones.sizes).tolist():
        places = cones._heads[cones.sizes == size][:, None] + np.arange(size)
        head, tail = block(places[:, 0]), places[:, 1:]
        if size == 1:
            conic.append((places, head >= 0))
        else:
            conic.append(
                (places, cp.SOC(head, cp.reshape(block(tail.ravel()), tail.shape, "C"), 1))
            )

    constraints = [item[2] for item in linear] + [item[1] for item in conic]

    def point() -> Point | None:
        if x.value is None or any(item.dual_value is None for item in constraints):
            return None
        multipliers, z_cone = np.zeros(len(limits.upper)), np.zeros(len(cones.offset))
        for chosen, sign, constraint in linear:
            multipliers[chosen] += sign * _flat(constraint.dual_value)
        for places, constraint in conic:
            duals = constraint.dual_value if places.shape[1] > 1 else [constraint.dual_value, []]
            z_cone[places[:, 0]], z_cone[places[:, 1:].ravel()] = map(_flat, duals)
        return limits.point(_flat(x.value), multipliers, z_cone)

    objective = cp.Maximize(-cost) if problem.maximize else cp.Minimize(cost)
    return Exported(cp.Problem(objective, constraints), point)


def _flat(value: object) -> Vector:
    return np.array(value, dtype=float).ravel()
