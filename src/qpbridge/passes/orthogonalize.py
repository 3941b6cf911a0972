"""A change of variables that takes the common part out of nearly parallel columns."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg as la

from qpbridge.passes.base import (
    PER_ENTRY,
    PER_FLOP,
    Chained,
    Forecast,
    Pass,
    Rewrite,
    forecast_if_convex,
)
from qpbridge.passes.bounds_to_rows import BoundsToRows
from qpbridge.passes.row_space import DEPENDENT
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import derived_cones
from qpbridge.problem.derived import derived
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Dense, Indices, Mask, Matrix, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.roots import square_root
from qpbridge.problem.traits import Form, Traits, with_bounds_as_rows
from qpbridge.size_rules import FILLED_COLUMN, FULL_FINISH, OPERATIONS_PER_SECOND
from qpbridge.verify.ledger import work_for

# At a smaller angle, the optimality conditions have lost ten digits of what the columns differ in.
NEARLY_PARALLEL = 1e-5
# The ledger's operations for each of the mn² in a QR factorisation.
QR_COST = 4 * PER_FLOP * OPERATIONS_PER_SECOND

_known: WeakKeyDictionary[Problem, bool] = WeakKeyDictionary()


class Orthogonalize(Pass):
    """x = R⁻¹w, where QR is the factorisation of the constraints' dense columns.

    Applies to a problem with rows, and without weights. Bounds become rows.
    A column of ones beside a column
    of timestamps hides the slope of a fit in the ninth digit. This centres the timestamps, and does
    the like for any such columns. Multipliers are unchanged.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP(None, [1, 1], G=[[1, 1001], [1, 1002], [1, 1003]], h_lower=0)
        >>> qb.passes.Orthogonalize().apply(problem).problem
        <QP: n=2, inequalities=3, equalities=0>
    """

    name = "orthogonalize"
    remedy = True
    on_request = True

    def forecast(self, traits: Traits) -> Forecast | str:
        if traits.rows < 2 or traits.form is Form.WEIGHTED_LSQ:
            return "two rows or more, and no weights or ridge"
        n, block = traits.variables, int(traits.constraint_entries / FILLED_COLUMN)
        columns = min(n, block // traits.rows)
        if columns < 2:
            return "two dense columns"
        result = with_bounds_as_rows(traits)._replace(
            form=Form.LSQ if traits.form.is_lsq else traits.form,
            true_cones=traits.cones,
            hidden_objective=None,
            independent_rows=False,
        )
        seconds = 1e-3 + 20 * PER_ENTRY * traits.entries + 4 * PER_FLOP * block * columns
        return Forecast(result, "the dense columns become orthogonal", seconds, 3 * block)

    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        rows = BoundsToRows().rewrite(problem)
        return Chained(problem, rows, self._without_bounds(rows.problem))

    def _without_bounds(self, problem: Problem) -> Rewrite[Problem]:
        M, filled = _filled_columns(problem)
        chosen = np.flatnonzero(filled)
        Z: Matrix = mx.diagonal((~filled).astype(float))
        inverse = Z
        if len(chosen):
            work_for(problem).charge(QR_COST * M.shape[0] * len(chosen) ** 2)
            found, order, lengths = _pivoted_qr(mx.take_columns(M, chosen))
            rank = int((np.abs(found.diagonal()) > DEPENDENT).sum())
            R = np.eye(len(chosen))
            R[:rank] = found[:rank]
            R *= lengths[order] / np.sqrt(M.shape[0])
            place = mx.selection(chosen[order], problem.n)
            Z, inverse = (
                mx.add(Z, mx.multiply(mx.transpose(place), mx.multiply(mx.sparse(T), place)))
                for T in (la.solve_triangular(R, np.eye(len(R))), R)
            )
        objective = problem.objective_matrix
        if isinstance(problem, LSQ):
            objective = mx.multiply(objective, Z)
        elif mx.count(objective):  # through its root, so that it stays PSD
            objective = mx.gram(mx.multiply(square_root(objective), Z))
        blocks = (mx.multiply(B, Z) for B in (problem.G, problem.A, problem.cones.matrix))
        return _Orthogonalized(problem, Z, inverse, objective, *blocks)


def has_parallel_columns(problem: Problem) -> bool:
    """Say whether some dense columns nearly depend on each other, and no curvature parts them."""
    traits = problem.traits
    if traits.definite or isinstance(forecast_if_convex(Orthogonalize(), traits), str):
        return False
    if problem in _known:
        return _known[problem]
    M, filled = _filled_columns(problem)
    count, work = int(filled.sum()), work_for(problem)
    cost = QR_COST * M.shape[0] * count**2
    if not 1 < count < M.shape[0] or cost > FULL_FINISH * work.run or not work.take(cost, False):
        return False
    angles = np.abs(_pivoted_qr(mx.take_columns(M, filled))[0].diagonal())
    _known[problem] = bool(((angles > DEPENDENT) & (angles < NEARLY_PARALLEL)).any())
    return _known[problem]


def _filled_columns(problem: Problem) -> tuple[Matrix, Mask]:
    """Return the rows that relate two columns or more, and a mask of their dense columns."""
    M = mx.stack([problem.G, problem.A, problem.cones.matrix])
    M = mx.take_rows(M, mx.row_counts(M) > 1)
    return M, mx.row_counts(mx.transpose(M)) >= max(FILLED_COLUMN * M.shape[0], 1)


def _pivoted_qr(columns: Matrix) -> tuple[Dense, Indices, Vector]:
    """Return R and the order for columns at unit length, and the lengths that they had."""
    block = mx.dense(columns)
    block = block * mx.reciprocal(mx.row_max(block / _lengths(block)))[:, None]
    lengths = _lengths(block)
    R, order = la.qr(block / lengths, mode="r", pivoting=True)
    return np.asarray(R, dtype=float), order.astype(np.intp), lengths


def _lengths(block: Dense) -> Vector:
    """A column whose squares underflow counts as one of zeros."""
    lengths = mx.column_norms(block)
    return np.where(lengths > 0.0, lengths, 1.0)


@dataclass(frozen=True, eq=False)
class _Orthogonalized(Rewrite[Problem]):
    Z: Matrix
    inverse: Matrix
    objective: Matrix
    G: Matrix
    A: Matrix
    cone_matrix: Matrix

    def build(self) -> Problem:
        source = self.source
        if isinstance(source, LSQ):
            return derived(source, C=self.objective, G=self.G, A=self.A)
        assert isinstance(source, Quadratic)
        return derived(
            source,
            P=None if source.P is None else self.objective,
            q=mx.transposed_times(self.Z, source.q),
            cones=derived_cones(source.cones, self.cone_matrix, source.cones.offset),
            G=self.G,
            A=self.A,
        )

    def forward(self, point: Point) -> Point:
        return replace(point, x=mx.times(self.inverse, point.x))

    def back(self, point: Point) -> Point:
        return replace(point, x=mx.times(self.Z, point.x))
