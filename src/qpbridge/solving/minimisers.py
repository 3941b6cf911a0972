"""A problem over the minimisers of another, for strict priorities and for `least_norm`.

The minimisers of a level are its feasible points with the same Cx as its answer, or the same Px and
gradient'x. They all lie on each constraint that has a multiplier there. The next level gets these
as equalities, so it needs neither a weight nor a tolerance.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg as la

from qpbridge.kernels.data import THRESHOLDS
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import Cones, heads_of, owners_of, stack_cones, unchecked_cones
from qpbridge.problem.curvature import Definiteness
from qpbridge.problem.derived import converted, derived, marked
from qpbridge.problem.factors import independent_rows
from qpbridge.problem.facts import (
    block_sizes,
    cost_at,
    curvature_of,
    diagonal_model,
    has_cones,
    labels_of,
)
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Mask, Matrix, Vector
from qpbridge.problem.names import Names
from qpbridge.problem.quadratic import SOCP
from qpbridge.problem.roots import square_root
from qpbridge.problem.solution import Solution
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.solving.activity import activity_at, cone_maps
from qpbridge.solving.config import Config
from qpbridge.solving.results import point_of
from qpbridge.verify.faces import APEX, INSIDE, SURFACE, Face, find_face

# A constraint becomes an equality if its multiplier exceeds this share of the gradient's terms.
# Those with less stay inequalities, which the other equalities then keep tight.
BINDING = THRESHOLDS["may_be_zero"]
# An equality is dropped if this little of it is independent of the others. A Jacobian at a singular
# pose has rows that are only rounding, and these must not constrain the next level.
DEPENDENT = 1e-11


def over_minimisers(
    level: Problem, last: Problem, solution: Solution, config: Config, scale: Vector
) -> Problem:
    """Return a level under the constraints that describe the minimisers of the `last` one."""
    with np.errstate(all="ignore"):
        return _restricted(level, last, *_answer(last, solution, config), scale)


def scale_of_columns(levels: Sequence[Problem]) -> Vector:
    """Measure the variables in all levels at once: in one alone, a column may be rounding."""
    sizes = np.sqrt(sum(np.abs(diagonal_model(level)[0]) for level in levels))
    if not sizes.all():
        rows = mx.stack([M for level in levels for M in (level.G, level.A, level.cones.matrix)])
        sizes = np.where(sizes > 0.0, sizes, mx.column_norms(rows))
    return mx.reciprocal(sizes)


def _answer(problem: Problem, solution: Solution, config: Config) -> tuple[Point, Face, Matrix]:
    """Return a level's answer, its binding constraints, and the cost's gradient as a row."""
    point = point_of(solution)
    if has_cones(problem) or not config.refine:
        point = activity_at(problem, point).point
    cost = cost_at(problem, point.x)
    slope = cost.gradient / (mx.largest(cost.terms) or 1.0)
    # Where a task is met at x = 0 the terms vanish, and only floors show a multiplier to be noise.
    pressed = point.z.any() or point.z_box.any() or point.z_cone.any()
    # The answer of least norm is checked with these multipliers, so all that matter must count.
    least = (
        min(BINDING, 0.1 * config.tol) if config.least_norm and not has_cones(problem) else BINDING
    )
    face = find_face(StackedConstraints(problem), point, least=least, floors=bool(pressed))
    return point, face, slope[None, :]


def _restricted(
    level: Problem, last: Problem, point: Point, face: Face, slope: Matrix, scale: Vector
) -> Problem:
    x, m, rows = point.x, len(last.h), len(last.h) + len(last.b)
    binding, fixed = face.sides[:m] != 0.0, face.sides[rows:] != 0.0
    G, h_lower, h = mx.take_rows(last.G, ~binding), last.h_lower[~binding], last.h[~binding]
    exact, cones = [last.A, mx.take_rows(last.G, binding)], last.cones
    if face.contacts.any():
        on_ray, heads, cones = _without_active_cones(last, point, face)
        exact.append(on_ray)
        G, h = (
            mx.stack([G, mx.take_rows(last.cones.matrix, heads)]),
            np.append(h, [np.inf] * len(heads)),
        )
        h_lower = np.append(h_lower, -last.cones.offset[heads])
    curved = _curved_directions(last)
    A = _independent(
        mx.stack(exact), curved, None if isinstance(last, LSQ) else slope, scale, fixed
    )
    # x satisfies each inherited constraint exactly, so rounding cannot make a level infeasible.
    values = mx.times(G, x)
    changes: dict[str, object] = {
        "G": mx.stack([level.G, G]),
        "h_lower": np.concatenate([level.h_lower, np.minimum(h_lower, values)]),
        "h": np.concatenate([level.h, np.maximum(h, values)]),
        "A": mx.stack([level.A, A]),
        "b": np.concatenate([level.b, mx.times(A, x)]),
        "lb": np.maximum(level.lb, np.where(fixed, x, last.lb)),
        "ub": np.minimum(level.ub, np.where(fixed, x, last.ub)),
    }
    if len(cones):
        changes["cones"] = stack_cones([level.cones, cones], level.n)
        result: Problem = converted(level, SOCP, **_as_quadratic(level), **changes)
    else:
        result = derived(level, **changes)
    return marked(result, _padded(level.names, result), level.maximize, labels_of(level))


def _curved_directions(problem: Problem) -> Matrix:
    """Return rows that all minimisers have the same values in."""
    M = problem.objective_matrix
    if isinstance(problem, LSQ):
        return M
    if curvature_of(problem).definiteness is not Definiteness.INDEFINITE or not len(problem.b):
        return square_root(M)
    Z = la.null_space(mx.dense(problem.A))  # P is convex only where Ax = b
    return mx.multiply(square_root(mx.symmetric_part(Z.T @ mx.dense(M) @ Z)), Z.T)


def _without_active_cones(
    problem: Problem, point: Point, face: Face
) -> tuple[Matrix, mx.Indices, Cones]:
    """Hold each active cone to its apex, or to the ray of its surface that the answer is on.

    Return the equalities, the rows that must not be negative, and the other cones.
    """
    cones, contacts = problem.cones, face.contacts
    at_apex = mx.selection(np.flatnonzero(contacts[owners_of(cones)] == APEX), len(cones.offset))
    across = mx.multiply(mx.stack([cone_maps(problem, point, face)[0], at_apex]), cones.matrix)
    kept = contacts[owners_of(cones)] == INSIDE
    others = unchecked_cones(
        mx.take_rows(cones.matrix, kept), cones.offset[kept], cones.sizes[contacts == INSIDE]
    )
    return across, heads_of(cones)[contacts == SURFACE], others


def _independent(
    exact: Matrix, curved: Matrix, slope: "Matrix | None", scale: Vector, fixed: Mask
) -> Matrix:
    """Return rows that span those given, in the variables that are not fixed.

    Each exact row has a scale of its own, and the curved ones share one.
    """
    rows = mx.stack([exact, curved] if slope is None else [exact, curved, slope])
    scaled = mx.scaled(rows, columns=scale)
    sizes, first = mx.row_max(scaled), exact.shape[0]
    sizes[first:] = sizes[first : first + curved.shape[0]].max(initial=0.0)
    if slope is not None:
        sizes[-1] = scale.max()
    scaled = mx.scaled(mx.take_columns(scaled, ~fixed), mx.reciprocal(sizes))
    return mx.take_rows(rows, independent_rows(scaled, DEPENDENT))


def _as_quadratic(level: Problem) -> dict[str, object]:
    """Return P, q and the constant of a fit, which cannot have cones itself."""
    if not isinstance(level, LSQ):
        return {}
    C, d = level.objective_matrix, level.target
    return {"P": mx.gram(C), "q": -mx.transposed_times(C, d), "constant": 0.5 * float(d @ d)}


def _padded(names: Names, problem: Problem) -> Names:
    """Keep a level's names, and number the constraints that it inherits."""
    padded = [
        (*own, *(f"inherited[{k}]" for k in range(n - len(own)))) if own else ()
        for own, n in zip(names, block_sizes(problem), strict=True)
    ]
    return Names(*padded)
