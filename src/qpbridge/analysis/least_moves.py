"""The slack problem behind `relax`, and the problem with its bounds moved."""

from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np

from qpbridge.kernels.data import product, total
from qpbridge.planning.registry import AUTO
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Status
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import Cones, cone_sums, derived_cones, head_and_tail, heads_of
from qpbridge.problem.derived import converted, derived, marked
from qpbridge.problem.errors import NonConvexError, ProblemError, SolveError, UnsupportedError, warn
from qpbridge.problem.facts import labels_of
from qpbridge.problem.matrices import EPS, Dense, Vector
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.solving.activity import NEGLIGIBLE
from qpbridge.solving.cone_form import ConeForm
from qpbridge.solving.config import Config, overridden_by
from qpbridge.solving.feasibility import feasibility
from qpbridge.solving.loop import Role
from qpbridge.solving.solve import solve_with
from qpbridge.solving.strategies import new_solve

# A row for the lower sides and one for the upper, of G, A, the variables and the cones.
Weights: TypeAlias = Dense

# A constraint that only touches a cone leaves no multipliers, so no answer could be checked. The
# moves therefore leave room inside each cone, of this share of its terms.
CONE_MARGIN = 1e-8

BY_ROUNDING = (
    "because some rows depend on each other and their moves are lost in rounding. "
    "Remove the redundant rows, or shift the variables so that they are near zero"
)


class Relaxed(NamedTuple):
    """The nearest feasible problem, and the same without the moves that are too small to report."""

    problem: Problem
    reported: Problem


def relaxed(problem: Problem, weights: Weights, norm: int, config: Config) -> Relaxed:
    """A feasible problem is returned itself."""
    if norm not in (1, 2):
        raise ProblemError(f"norm must be 1 or 2, not {norm!r}")
    config = overridden_by(config, Config(via=None, warm_start=None))
    with np.errstate(all="ignore"):
        proof, point = feasibility(
            problem, lambda nearest: new_solve(nearest, config, Role.FEASIBLE_POINT).run()
        )
        if proof is None and point is not None:
            return Relaxed(problem, problem)
        if proof is None and ConeForm.of(problem).without_interior.any():
            raise SolveError(
                "the least moves were not found: the other constraints leave a cone no interior, "
                "so ever smaller moves may do"
            )
        constraints = StackedConstraints(problem)
        solution = solve_with(_slack_problem(constraints, weights, norm), config)
        if solution.status is Status.INFEASIBLE:
            raise SolveError(
                "the hard constraints alone conflict, so no change of the soft ones helps; "
                "`conflict` names them, and `soft` can let them move"
            )
        if solution.status is not Status.OPTIMAL:
            raise SolveError(
                f"the least moves were not found: {solution.status}, {solution.message}"
            )
        assert solution.x is not None
        x, cones = np.array(solution.x[: problem.n]), problem.cones
        margins = CONE_MARGIN * _cones_at(cones, x)[1]
        if len(cones):
            narrower = StackedConstraints(derived(problem, cones=_widened(cones, -margins)))
            solution = solve_with(_slack_problem(narrower, weights, norm), config)
            if solution.status is Status.OPTIMAL and solution.x is not None:  # if there is room
                x = np.array(solution.x[: problem.n])
        moved = _moved(constraints, weights, x, margins, 16 * EPS)
        reported = _moved(constraints, weights, x, margins, NEGLIGIBLE)
        if moved is problem and proof is not None:
            raise SolveError(f"the least moves were not found, {BY_ROUNDING}")
        if _still_conflicts(moved, config):
            warn(f"the relaxed problem is still infeasible, {BY_ROUNDING}")
        return Relaxed(moved, moved if reported is problem else reported)


def _still_conflicts(moved: Problem, config: Config) -> bool:
    """Solve under the problem's own cost: so near the boundary, the verdict can depend on it."""
    try:
        return (
            solve_with(moved, overridden_by(config, Config(backend=AUTO))).status
            is Status.INFEASIBLE
        )
    except (NonConvexError, UnsupportedError):  # the cost is no concern of `relax`
        return False


def _cones_at(cones: Cones, x: Vector) -> tuple[Vector, Vector]:
    """Return each cone's violation, which is negative inside it, and its terms."""
    s, terms = product(cones.matrix, x)
    head, tail = head_and_tail(cones, s + cones.offset)
    return tail - head, cone_sums(cones, terms + np.abs(cones.offset))


def _widened(cones: Cones, amounts: Vector) -> Cones:
    return derived_cones(
        cones, cones.matrix, cones.offset + mx.scatter(amounts, heads_of(cones), len(cones.offset))
    )


def _slack_problem(constraints: StackedConstraints, weights: Weights, norm: int) -> Problem:
    """Minimise the slacks s in lower <= [G; A; I] x − s <= upper, and those added to a cone's e."""
    problem, count, n = constraints.problem, len(constraints.lower), constraints.problem.n
    cones, lower, upper = problem.cones, constraints.lower, constraints.upper
    finite = np.isfinite(
        [np.append(lower, [inf] * len(cones)), np.append(upper, [0.0] * len(cones))]
    )
    prices = np.where(finite, weights, inf)
    soft = np.isfinite(prices[:, :count]).any(axis=0)
    is_bound = np.arange(count) >= constraints.rows
    # A soft bound becomes a row. Crossed sides need a row each, since one slack cannot serve both.
    kept, crossed = np.flatnonzero(soft | ~is_bound), np.flatnonzero(soft & (lower > upper))
    source = np.concatenate([kept, crossed, count + np.arange(len(cones))])
    low = np.append(np.where(np.isin(kept, crossed), -inf, lower[kept]), lower[crossed])
    high = np.append(upper[kept], np.full(len(crossed), inf))
    limited = np.isfinite([np.append(low, [inf] * len(cones)), np.append(high, [0.0] * len(cones))])
    prices = np.where(limited, prices[:, source], inf)

    # A squared slack needs no sign unless the other side is hard, or has another price. Without
    # one, the constraints that hold anyway are not degenerate.
    signless = (norm == 2) & ((prices[0] == prices[1]) | ~limited.all(axis=0))
    prices[0, signless & np.isfinite(prices[1])] = inf
    side, row = np.nonzero(np.isfinite(prices))
    cost = prices[side, row] / prices[side, row].min(initial=inf)
    slacks = mx.transpose(mx.selection(row, len(source), 1.0 - 2.0 * side))
    linear = constraints.normals
    G = mx.beside([mx.take_rows(linear, source[: len(low)]), mx.take_rows(slacks, slice(len(low)))])
    heads = mx.transpose(mx.selection(heads_of(cones), len(cones.offset), -np.ones(len(cones))))
    M = mx.beside([cones.matrix, mx.multiply(heads, mx.take_rows(slacks, slice(len(low), None)))])
    zeros, hard, equal = np.zeros(n), ~np.asarray(soft)[is_bound], (low == high) & np.isfinite(low)
    return converted(
        problem,
        SOCP if len(cones) else QP,
        P=mx.diagonal(np.append(zeros, cost)) if norm == 2 else None,
        q=np.append(zeros, cost * (norm == 1)),
        constant=0.0,
        cones=derived_cones(cones, M, cones.offset),
        G=mx.take_rows(G, ~equal),
        h_lower=low[~equal],
        h=high[~equal],
        A=mx.take_rows(G, equal),
        b=high[equal],
        lb=np.append(np.where(hard, problem.lb, -inf), np.where(signless[row], -inf, 0.0)),
        ub=np.append(np.where(hard, problem.ub, inf), np.full(len(row), inf)),
    )


def _moved(
    constraints: StackedConstraints, weights: Weights, x: Vector, margins: Vector, least: float
) -> Problem:
    """Move each soft bound that x violates, by over `least` of its terms, to where x is."""
    problem, rows, m = constraints.problem, constraints.rows, len(constraints.problem.h)
    cones, count = problem.cones, len(constraints.lower)
    # In twice the precision, so that dependent equalities still agree once they have moved.
    values = np.append(total([np.zeros(rows)], [(constraints.matrix, x)]), x)
    outside, cone_terms = _cones_at(cones, x)
    terms = np.append(constraints.evaluate(x)[1], cone_terms)
    missed = np.array(
        [
            np.append(constraints.lower - values, np.zeros(len(cones))),
            np.append(values - constraints.upper, outside),
        ]
    )
    missed[np.isinf(weights)] = 0.0
    # What is rounding beside its own terms, or beside the largest move, is no move.
    moves = missed > np.maximum(least * terms, NEGLIGIBLE * np.minimum(terms, missed.max()))
    moves &= missed > EPS * missed.max()
    if not moves.any():
        return problem
    lower = np.where(moves[0, :count], values, constraints.lower)
    upper = np.where(moves[1, :count], values, constraints.upper)
    result = derived(
        problem,
        h_lower=lower[:m],
        h=upper[:m],
        b=np.where(moves[0, :count], lower, upper)[m:rows].copy(),
        lb=lower[rows:],
        ub=upper[rows:],
        cones=_widened(cones, np.where(moves[1, count:], outside + margins, 0.0)),
    )
    return marked(result, problem.names, problem.maximize, labels_of(problem))
