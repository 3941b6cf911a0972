"""Problems with the objective ½x'Px + q'x + constant: `QP` and `SOCP`."""

from collections.abc import Iterable, Set
from math import inf
from typing import ClassVar, Never, Self

import numpy as np

from qpbridge.kernels.data import cholesky_factor, take_quadratic
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import Cone, Cones, stack_cones
from qpbridge.problem.curvature import Curvature, Definiteness, Limits, require_convex
from qpbridge.problem.errors import NonConvexError, ProblemError
from qpbridge.problem.immutable import cached_property
from qpbridge.problem.inputs import Data
from qpbridge.problem.keywords import refuse_keywords, without_unknown
from qpbridge.problem.matrices import Dense, Matrix, Vector
from qpbridge.problem.traits import Form

_QP, _SOCP = Form.QP, Form.SOCP  # an enum is slow to look into


class Quadratic(Problem):
    """The objective that `QP` and `SOCP` share."""

    P: "Matrix | None"
    q: Vector
    constant: float

    _OBJECTIVE_FIELDS: ClassVar[tuple[str, ...]] = ("P", "q", "constant")
    _MEASURED = ("_curvature", "objective_matrix", "_cholesky")
    _MEASURED_FROM = frozenset({"P"})

    def _set_objective(self, P: object, q: object, constant: object) -> dict[str, object] | None:
        """Validate the objective, and return it as it was given, unless that is plain arrays."""
        if take_quadratic(vars(self), P, q, constant):
            return None
        given = {"P": P, "q": q}
        hessian = None if inputs.is_empty(P) else inputs.symmetric("P", inputs.matrix("P", P))
        if q is not None:
            q = inputs.vector("q", q)
        elif hessian is not None:
            q = inputs.filled(hessian.shape[0], 0.0)
        else:
            raise ProblemError("P and q are both missing; give q = zeros(n) for a constant cost")
        if hessian is not None and hessian.shape[0] != len(q):
            raise inputs.mismatch("q", q, "P", hessian.shape, 0)
        vars(self).update(P=hessian, q=q, constant=inputs.number("constant", constant))
        return given

    @cached_property
    def objective_matrix(self) -> Matrix:
        """P, or a matrix of zeros where P is None."""
        return mx.frozen(mx.zeros(self.n, self.n)) if self.P is None else self.P

    @property
    def _form(self) -> Form:
        return _SOCP if self._has_cones else _QP

    def _measure(self, limits: Limits) -> Curvature:
        try:
            return require_convex("P", self.objective_matrix, self.A, limits)
        except NonConvexError:
            if not self.maximize:
                raise
        raise NonConvexError("the objective is maximised, but is not concave: it curves upwards")

    @cached_property
    def _cholesky(self) -> Dense:
        """R with R'R = P, in its upper triangle."""
        known = self._known_curvature
        if known is not None and known.measured is not None and known.measured.R is not None:
            return known.measured.R
        R, pivot = cholesky_factor(mx.dense(self.objective_matrix))
        if not pivot > 0.0:
            raise np.linalg.LinAlgError("P is not positive definite in floating point")
        return R

    def _inherit(self, successor: Self, changed: Set[str]) -> Self:
        known = self._known_curvature if "A" in changed else None
        if known is not None and known.definiteness is Definiteness.INDEFINITE:
            return successor  # P is convex only on the old plane
        return super()._inherit(successor, changed)


class QP(Quadratic):
    """A quadratic program.

    Minimise ½x'Px + q'x + constant subject to h_lower <= Gx <= h, Ax = b and lb <= x <= ub.
    Matrices may be dense or sparse. One number stands for all entries of a bound.

    Args:
        P: A symmetric, positive semidefinite matrix, or None for a linear program.
        q: The linear cost. None means zero.
        G: The rows of the inequalities.
        h: Their upper bounds, which may be inf.
        A: The rows of the equalities.
        b: Their right side.
        lb: The lower bounds of x, which may be -inf.
        ub: The upper bounds of x.
        h_lower: The lower bounds of Gx.
        constant: A number that is added to the objective.

    Examples:
        >>> import qpbridge as qb
        >>> problem = qb.QP([[2, 0], [0, 2]], [-2, -6], G=[[1, 1]], h=3, lb=0)
        >>> qb.solve(problem).x.round(9)
        array([0.5, 2.5])
    """

    @without_unknown
    def __init__(
        self,
        P: "Data | None",
        q: "Data | None",
        G: "Data | None" = None,
        h: "Data | None" = None,
        A: "Data | None" = None,
        b: "Data | None" = None,
        lb: "Data | None" = None,
        ub: "Data | None" = None,
        *,
        h_lower: "Data | None" = None,
        constant: float = 0.0,
        **_unknown: Never,
    ) -> None:
        if _unknown:
            refuse_keywords(self, _unknown)
        given = self._set_objective(P, q, constant)
        self._set_constraints("q", self.q.shape, G, h, A, b, lb, ub, h_lower, given)

    @classmethod
    def from_osqp(
        cls,
        P: "Data | None",
        q: "Data | None",
        A: "Data | None" = None,
        l: "Data | None" = None,
        u: "Data | None" = None,
    ) -> "QP":
        """Return the QP that minimises ½x'Px + q'x subject to l <= Ax <= u, as OSQP states it.

        Args:
            P: The whole matrix, or its upper triangle.
            q: The linear cost.
            A: The rows. They become G in the same order, so `Solution.z` is OSQP's y.
            l: Their lower bounds.
            u: Their upper bounds.
        """
        if not inputs.is_empty(P):
            P = _mirror_upper(inputs.matrix("P", P))
        objective = cls(P, q)
        if inputs.is_empty(A) and inputs.is_empty(l) and inputs.is_empty(u):
            return objective
        # Checked here too, so that errors use the caller's names.
        A = inputs.no_rows(objective.n) if inputs.is_empty(A) else inputs.matrix("A", A)
        if A.shape[1] != objective.n:
            raise inputs.mismatch("A", A, "q", objective.q.shape, 0)
        if inputs.is_empty(l) and inputs.is_empty(u):
            raise ProblemError(f"A has shape {A.shape} but no limit; give l, u or both")
        l, u = inputs.limits("l", l, A.shape[0], -inf), inputs.limits("u", u, A.shape[0], inf)
        for name, limit in (("l", l), ("u", u)):
            if len(limit) != A.shape[0]:
                raise inputs.mismatch(name, limit, "A", A.shape, 0)
        return objective._derived({"G": A, "h_lower": l, "h": u})


class SOCP(Quadratic):
    """A second-order cone program: a `QP` with cones, whose quadratic cost is optional.

    Args:
        q: The linear cost.
        cones: A list of `Cone`s, or many stacked as `Cones`.
        G: As in `QP`.
        h: As in `QP`.
        A: As in `QP`.
        b: As in `QP`.
        lb: As in `QP`.
        ub: As in `QP`.
        h_lower: As in `QP`.
        P: The matrix of a cost ½x'Px.
        constant: A number that is added to the objective.

    Examples:
        >>> import qpbridge as qb
        >>> disc = qb.Cone([[1, 0], [0, 1]], e=5)  # ‖x‖ <= 5
        >>> qb.solve(qb.SOCP([3, 4], [disc])).x.round(9)
        array([-3., -4.])
    """

    _OBJECTIVE_FIELDS = (*Quadratic._OBJECTIVE_FIELDS, "cones")

    @without_unknown
    def __init__(
        self,
        q: "Data | None",
        cones: "Cone | Cones | Iterable[Cone | Cones] | None",
        G: "Data | None" = None,
        h: "Data | None" = None,
        A: "Data | None" = None,
        b: "Data | None" = None,
        lb: "Data | None" = None,
        ub: "Data | None" = None,
        *,
        h_lower: "Data | None" = None,
        P: "Data | None" = None,
        constant: float = 0.0,
        **_unknown: Never,
    ) -> None:
        if _unknown:
            refuse_keywords(self, _unknown)
        given = self._set_objective(P, q, constant)
        self._set_constraints("q", self.q.shape, G, h, A, b, lb, ub, h_lower, given)
        vars(self).update(cones=stack_cones(cones, self.n))

    @cached_property
    def _has_cones(self) -> bool:  # type: ignore[override]
        return len(self.cones.sizes) > 0


def _mirror_upper(P: Matrix) -> Matrix:
    rows, columns, _ = mx.triplets(P)
    if P.shape[0] != P.shape[1] or (rows > columns).any():
        return P
    strict = mx.canonical(P - mx.like(P, mx.diagonal(np.array(P.diagonal()))))
    return mx.add(P, mx.transpose(strict))
