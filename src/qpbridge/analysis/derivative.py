"""`differentiate`: how the minimiser changes with the data.

While the same constraints N stay active, the optimality conditions are smooth, and a change of the
data moves x and the multipliers λ by

    [H  N'] [dx]   [−(change of the Lagrangian's gradient at fixed x and λ)]
    [N  0 ] [dλ] = [change of the bounds − dN x                            ]

The matrix is symmetric, so one solve with it, for (u, v) from (∂loss/∂x, 0), gives the gradient
with respect to all data at once (as in dQP: Magoon, Yang, Aigerman and Kovalsky).
"""

from typing import Any

import numpy as np

from qpbridge.analysis.active_face import ActiveFace
from qpbridge.kernels.dense import DenseFace, outer_sum
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, Status, point_from, require_length
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.cones import Cones, derived_cones, stack_cones
from qpbridge.problem.errors import ProblemError, SolveError, unknown
from qpbridge.problem.facts import argument_names, block_sizes, curvature_of
from qpbridge.problem.inputs import Data
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Matrix, Vector
from qpbridge.problem.quadratic import SOCP
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import DEFAULTS
from qpbridge.solving.engines import dense_engine
from qpbridge.solving.results import point_of


def differentiate(problem: Problem, solution: Solution) -> "Derivative":
    """Return the derivative of the minimiser with respect to the problem's data.

    Args:
        problem: An `LSQ`, a `QP` or an `SOCP`, dense or sparse.
        solution: Its `optimal` solution, from any backend.

    Returns:
        A `Derivative`. It holds one factorisation, which each `forward` and `backward` reuses.

    Raises:
        SolveError: The solution is not `optimal`.
        ProblemError: The solution is that of another problem.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP([[2, 0], [0, 2]], [-2, -4], ub=[5, 1])  # x = (1, 1)
        >>> derivative = qb.differentiate(problem, qb.solve(problem))
        >>> derivative.forward(q=[1, 1], ub=[0, 0.25]).round(9)
        array([-0.5 ,  0.25])
    """
    require_problem(problem)
    if not isinstance(solution, Solution):
        raise ProblemError(f"expected a Solution, not {type(solution).__name__}")
    if solution.status is not Status.OPTIMAL:
        reason = f": {solution.message}" if solution.message else ""
        raise SolveError(
            f"only an optimal solution has a derivative; this is {solution.status}{reason}"
        )
    point = point_of(solution)
    engine = dense_engine(problem, DEFAULTS)
    if (
        engine is not None
        and (len(point.x), len(point.z), len(point.y)) == block_sizes(problem)[:3]
    ):
        face = DenseFace(engine.factor, point)
        if face.usable:
            return Derivative(problem, point, face, "")
    curvature_of(problem)  # raises unless the problem is convex
    with np.errstate(all="ignore"):
        general = ActiveFace(problem, point_from(problem, solution, "solution"))
    return Derivative(problem, general.point, general, general.message)


class Derivative:
    """The derivative of x with respect to a problem's arguments. `differentiate` makes one.

    Attributes:
        exact: False at a kink, where active constraints depend on each other, and where x is not
            unique. The results are then finite, and of least norm.
        message: Names the constraints or variables concerned. Empty if `exact`.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.LSQ([[1.0]], [0.0], lb=0)  # x = max(d, 0), at d = 0
        >>> derivative = qb.differentiate(problem, qb.solve(problem))
        >>> derivative.exact
        False
        >>> derivative.message
        'active with a zero multiplier, and taken to stay active: the bound on x[0]'
    """

    def __init__(
        self, problem: Problem, point: Point, face: "DenseFace | ActiveFace", message: str
    ) -> None:
        self._problem, self._point, self._face = problem, point, face
        self.exact, self.message = not message, message

    def forward(self, **changes: object) -> Vector:
        """Return the change of x, to first order, for a change of the problem's arguments.

        Args:
            **changes: Any of the problem's arguments, each in its shape. One number stands for all
                entries of a vector. `P`, `weights` and `ridge` count by their symmetric part.
                `cones` is a `Cones` or a list of `Cone`s that holds the changes of the cones' data.

        Returns:
            dx, with an entry for each variable.

        Examples:
            >>> import qpbridge as qb
            >>> problem = qb.LSQ([[1.0], [1.0]], [1.0, 3.0])  # x is the mean of d
            >>> qb.differentiate(problem, qb.solve(problem)).forward(d=[1.0, 0.0]).round(9)
            array([0.5])
        """
        problem, point, face = self._problem, self._point, self._face
        x, m, rows = point.x, len(problem.h), len(problem.h) + len(problem.b)
        d = {k: _change(problem, k, value) for k, value in changes.items() if value is not None}
        force = _change_of_gradient(problem, x, d)
        upper, lower = np.zeros((2, rows + problem.n))
        for name, target in (
            ("h", upper[:m]), ("h_lower", lower[:m]), ("b", upper[m:rows]), ("b", lower[m:rows]),
            ("ub", upper[rows:]), ("lb", lower[rows:]),
        ):  # fmt: skip
            target += d.get(name, 0.0)
        bounds = np.where(face.sides > 0.0, upper, lower)
        for name, multipliers, place in (("G", point.z, slice(m)), ("A", point.y, slice(m, rows))):
            if name in d:
                force += mx.transposed_times(d[name], multipliers)
                bounds[place] -= mx.times(d[name], x)
        if isinstance(face, ActiveFace):
            moved = np.zeros(len(point.z_cone))
            if "cones" in d:
                moved = mx.times(d["cones"].matrix, x) + d["cones"].offset
                force += mx.transposed_times(problem.cones.matrix, _curved(face, moved))
                force -= mx.transposed_times(d["cones"].matrix, point.z_cone)
            bounds = np.append(bounds, mx.times(face.T, moved))
        return face.solve(-force, bounds)[0] + 0.0

    def backward(self, dloss_dx: Data) -> dict[str, Any]:
        """Return the gradient of a loss with respect to each of the problem's arguments.

        Args:
            dloss_dx: The gradient of the loss with respect to x.

        Returns:
            A gradient for each argument that is not None, by its name and in its shape. That of a
                sparse matrix is sparse, on the same pattern. Those of `P`, `weights` and `ridge`
                are symmetric. That of `cones` is a `Cones`.

        Examples:
            >>> import qpbridge as qb
            >>> problem = qb.LSQ([[1.0], [1.0]], [1.0, 3.0])
            >>> qb.differentiate(problem, qb.solve(problem)).backward([1.0])["d"].round(9)
            array([0.5, 0.5])
        """
        problem, point, face = self._problem, self._point, self._face
        x, m, rows = point.x, len(problem.h), len(problem.h) + len(problem.b)
        given = require_length("dloss_dx", inputs.vector("dloss_dx", dloss_dx), problem.n)
        u, v = face.solve(given, None)
        linear = v[: rows + problem.n]
        upper = linear * (face.sides > 0.0)
        lower = linear - upper
        found = _gradients_of_objective(problem, x, u)
        found["G"] = _outer(problem.G, -1.0, point.z, u, v[:m], x)
        found["A"] = _outer(problem.A, -1.0, point.y, u, v[m:rows], x)
        found["h"], found["h_lower"], found["b"] = upper[:m], lower[:m], v[m:rows]
        found["lb"], found["ub"] = lower[rows:], upper[rows:]
        if isinstance(problem, SOCP) and isinstance(face, ActiveFace):
            M = problem.cones.matrix
            offset = mx.transposed_times(face.T, v[len(linear) :]) - _curved(face, mx.times(M, u))
            found["cones"] = derived_cones(
                problem.cones, _outer(M, 1.0, point.z_cone, u, offset, x), offset
            )
        return found

    def __repr__(self) -> str:
        return f"<Derivative: {self.message or 'exact'}>"


def _curved(face: ActiveFace, change: Vector) -> Vector:
    return mx.transposed_times(face.W, mx.times(face.W, change))


def _outer(M: Matrix, weight: float, a: Vector, u: Vector, b: Vector, x: Vector) -> Matrix:
    values = outer_sum(M, weight, a, u, b, x)
    if isinstance(M, np.ndarray):
        return values
    return mx.from_rows((values, M.indices.copy(), M.indptr.copy()), M.shape[1])


def _weighted(W: "Matrix | None", r: Vector) -> Vector:
    if W is None:
        return r
    return mx.dense(W) * r if W.ndim == 1 else 0.5 * (mx.times(W, r) + mx.transposed_times(W, r))


def _change_of_gradient(problem: Problem, x: Vector, d: dict[str, Any]) -> Vector:
    """Return the change of the objective's gradient at a fixed x."""
    result: Vector = d.get("q", 0.0) + np.zeros(len(x))
    for name in d.keys() & {"P", "ridge"}:
        result += _weighted(d[name], x)
    if isinstance(problem, LSQ):
        C, W = problem.C, problem.weights
        r, dr = mx.times(C, x) - problem.d, np.zeros(len(problem.d)) - d.get("d", 0.0)
        if "C" in d:
            dr += mx.times(d["C"], x)
            result += mx.transposed_times(d["C"], _weighted(W, r))
        reweighted = _weighted(d["weights"], r) if "weights" in d else 0.0
        result += mx.transposed_times(C, _weighted(W, dr) + reweighted)
    return result


def _gradients_of_objective(problem: Problem, x: Vector, u: Vector) -> dict[str, Any]:
    """Return the gradients of −u'∇f(x) with respect to the objective's data."""
    if not isinstance(problem, LSQ):
        P = vars(problem)["P"]
        found = {} if P is None else {"P": _outer(P, -0.5, x, u, u, x)}
        return {**found, "q": -u, "constant": 0.0}
    C, W = problem.C, problem.weights
    r, image = mx.times(C, x) - problem.d, mx.times(C, u)
    pull, R = _weighted(W, image), problem.ridge
    gradients: dict[str, Any] = {
        "C": _outer(C, -1.0, _weighted(W, r), u, pull, x),
        "d": pull,
    }
    if isinstance(R, float):
        gradients["ridge"] = -float(u @ x)
    else:
        gradients["ridge"] = -u * x if R.ndim == 1 else _outer(R, -0.5, x, u, u, x)
    if W is not None:
        gradients["weights"] = -r * image if W.ndim == 1 else _outer(W, -0.5, r, image, image, r)
    return gradients


def _change(problem: Problem, name: str, value: Any) -> Any:
    """Validate the change of one argument."""
    if name not in argument_names(problem):
        raise ProblemError(
            unknown(f"{type(problem).__name__} argument", name, argument_names(problem))
        )
    if name == "constant":
        return inputs.number(name, value)
    if name == "cones":
        cones: Cones = stack_cones(value, problem.n)
        if not np.array_equal(cones.sizes, problem.cones.sizes):
            raise ProblemError(
                "the change of cones must have the problem's cones, of the same sizes"
            )
        return cones
    own = getattr(problem, name)
    if isinstance(problem, LSQ) and name in ("weights", "ridge"):
        size = problem.n if name == "ridge" else len(problem.d)
        if name == "ridge" and np.prod(np.shape(value)) == 1:
            value = inputs.number(name, value)
        shape = (size,) * (2 if np.ndim(value) == 2 and min(np.shape(value)) > 1 else 1)
    else:
        shape = (problem.n, problem.n) if own is None else own.shape
    change = inputs.matrix(name, value) if len(shape) == 2 else inputs.vector(name, value)
    if len(shape) == 1 and np.ndim(value) == 0:
        change = np.full(shape, change[0])
    if change.shape != shape:
        raise ProblemError(f"the change of {name} has shape {change.shape}, but {name} has {shape}")
    return change
