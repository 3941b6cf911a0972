"""Powers of two that bring data near 1 which is so tiny that its products would underflow."""

from dataclasses import dataclass

import numpy as np

from qpbridge.kernels.check import tiny_sizes
from qpbridge.passes.base import Rewrite
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point, parts_of
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import derived_cones, heads_of, owners_of
from qpbridge.problem.derived import derived, marked
from qpbridge.problem.inputs import INFINITE_FROM
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Indices, Matrix, Vector
from qpbridge.problem.quadratic import Quadratic
from qpbridge.problem.solution import Residuals, Solution
from qpbridge.problem.stacked import StackedConstraints

# With a larger factor, the largest finite bound would overflow. This leaves nothing tiny.
LARGEST_EXPONENT = 930


@dataclass(frozen=True, eq=False)
class Magnified(Rewrite[Problem]):
    """The fields are exponents of 2, for factors on x, on P and q or C and d, and on constraints.

    A regulator that has settled gets here: its state decays by a factor at every step.
    """

    of_x: int
    of_cost: int
    of_constraints: Indices  # the rows of G and A, and the cones

    name = "magnify"

    @classmethod
    def of(cls, problem: Problem) -> "Magnified | None":
        """Matrices go first, since tiny ones need not make x tiny. Apply this until it is None."""
        if (sizes := tiny_sizes(problem)) is None:
            return None
        if StackedConstraints(problem).judge().contradiction() >= 0:  # its message has the bounds
            return None
        cost, x, rows = (np.minimum(1 - np.frexp(size)[1], LARGEST_EXPONENT) for size in sizes)
        if cost or rows.any():
            return cls(problem, 0, int(cost), rows)
        # A cone that is far from binding keeps its offset, whose square could overflow.
        heads = problem.cones.offset[heads_of(problem.cones)]
        rows[len(rows) - len(heads) :] = -x * (heads > sizes[1])
        return cls(problem, int(x), 0, rows)

    def build(self) -> Problem:
        source, x, (of_A, of_G, _, of_cones) = self.source, self.of_x, self._of_multipliers
        changes: dict[str, object] = {"G": _times(source.G, of_G), "A": _times(source.A, of_A)}
        for name, k in {"h": x + of_G, "h_lower": x + of_G, "b": x + of_A}.items():
            changes[name] = np.ldexp(getattr(source, name), k)
        changes |= {"lb": np.ldexp(source.lb, x), "ub": np.ldexp(source.ub, x)}
        M = _times(source.objective_matrix, np.full(source.objective_matrix.shape[0], self.of_cost))
        if isinstance(source, LSQ):
            changes["d"] = np.ldexp(source.target if self.of_cost else source.d, x + self.of_cost)
            changes |= {"C": M, "weights": None, "ridge": 0.0} if self.of_cost else {}
        else:
            assert isinstance(source, Quadratic)
            cones, offset = source.cones, np.ldexp(source.cones.offset, x + of_cones)
            changes |= {"q": np.ldexp(source.q, self._of_gradient), "constant": 0.0}
            changes |= {"P": M} if self.of_cost and source.P is not None else {}
            changes["cones"] = derived_cones(cones, _times(cones.matrix, of_cones), offset)
        return marked(derived(source, **changes), source.names, False)

    def forward(self, point: Point) -> Point:
        return self._carried(point, self.of_x, self._of_gradient, 1)

    def guess(self, start: Point | None) -> Point | None:
        """Carry a warm start forward. It is of no use unless it is tiny too."""
        moved = start and self.forward(start)
        return moved if moved and mx.largest(np.hstack(parts_of(moved))) < INFINITE_FROM else None

    def back(self, point: Point) -> Point:
        return self._carried(point, self.of_x, self._of_gradient, -1)

    def back_farkas(self, point: Point) -> Point:
        return self._carried(point, 0, -self.of_x, -1)

    def back_ray(self, point: Point) -> Point:
        return self._carried(point, -self._of_gradient, 0, -1)

    def restore_objective(self, value: float) -> float:
        constant = self.source.constant if isinstance(self.source, Quadratic) else 0.0
        return float(np.ldexp(value, -self.of_x - self._of_gradient)) + constant

    def own_residuals(self, found: Residuals, x: Vector | None = None) -> Residuals:
        """Rows have factors of their own, so without x the primal residual is only a bound."""
        exponents = self.of_x, self._of_gradient, self.of_x + self._of_gradient
        primal, *others = np.ldexp(found, np.negative(exponents)).tolist()
        if x is not None and self.of_constraints.any():
            judge = StackedConstraints(self.source).judge()
            primal = judge.assess(Point.of(self.source, x)).residuals[0]
        return Residuals(primal, *others)

    def with_own_residuals(self, found: Solution) -> Solution:
        found.residuals = found.residuals and self.own_residuals(found.residuals, found.x)
        for attempt in found.attempts:
            raw = attempt.raw_residuals
            attempt.raw_residuals = raw and self.own_residuals(raw)
        return found

    def tolerance(self, abs_tol: float | None) -> float | None:
        """Return an absolute tolerance here that implies the source's."""
        return abs_tol and abs_tol * 2.0 ** min(self.of_x, self._of_gradient)

    @property
    def _of_gradient(self) -> int:
        if isinstance(self.source, LSQ):
            return 2 * self.of_cost + self.of_x
        return self.of_cost + self.of_x * bool(mx.largest(mx.row_max(self.source.objective_matrix)))

    @property
    def _of_multipliers(self) -> tuple[Indices, Indices, int, Indices]:
        source = self.source
        of_G, of_A, of_cones = np.split(
            self.of_constraints, np.cumsum([len(source.h), len(source.b)])
        )
        return of_A, of_G, 0, of_cones[owners_of(source.cones)]

    def _carried(self, point: Point, x: int, gradient: int, sign: int) -> Point:
        exponents = (x, *(gradient - rows for rows in self._of_multipliers))
        with np.errstate(over="ignore"):
            return Point(*map(np.ldexp, parts_of(point), (sign * k for k in exponents)))


def _times(M: Matrix, exponents: Indices) -> Matrix:
    return mx.scaled(M, np.ldexp(1.0, exponents)) if exponents.any() else M
