"""The space that a problem's equalities span, and the rows that they already decide."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.linalg as la

from qpbridge.problem import matrices as mx
from qpbridge.problem.matrices import Dense, Indices, Mask, Matrix, Vector

# A row of unit length is dependent when less than this of it lies outside the span of others.
DEPENDENT = 1e-12

# Limits that disagree by less than this share may do so by rounding, and are left to the check.
CONSISTENT = 1e-10


@dataclass(frozen=True)
class RowSpace:
    """A pivoted QR factorisation of the equilibrated A', cut off at its rank.

    diag(rows) A[independent] diag(columns) = R'Q', where Q has orthonormal columns.
    """

    independent: Indices
    rows: Vector
    columns: Vector
    Q: Dense
    R: Dense

    @classmethod
    def of(cls, A: Matrix) -> "RowSpace":
        scaled, rows, columns = mx.dense(A), np.ones(A.shape[0]), np.ones(A.shape[1])
        for _ in range(4):
            rows *= mx.reciprocal(mx.row_max(mx.scaled(scaled, rows, columns)))
            columns *= mx.reciprocal(
                np.sqrt(np.abs(scaled * rows[:, None] * columns).max(axis=0, initial=0.0))
            )
        rows *= mx.reciprocal(np.linalg.norm(scaled * rows[:, None] * columns, axis=1))
        Q, R, order = la.qr((scaled * rows[:, None] * columns).T, mode="economic", pivoting=True)
        rank = int((np.abs(R.diagonal()) > DEPENDENT).sum())
        independent = order[:rank].astype(np.intp)
        factors = (np.asarray(M, dtype=float) for M in (Q[:, :rank], R[:rank, :rank]))
        return cls(independent, rows[independent], columns, *factors)

    def null_space(self) -> Dense:
        """Return columns that span the null space of A, orthonormal in the scaled variables."""
        n, rank = self.Q.shape
        rest = la.qr(self.Q)[0][:, rank:] if rank else np.eye(n)
        return np.ascontiguousarray(rest * self.columns[:, None])

    def _solve(self, right: Dense, trans: Literal["N", "T"] = "N") -> Dense:
        if not right.size:  # which SciPy refuses before 1.14
            return right
        return np.asarray(la.solve_triangular(self.R, right, trans=trans))

    def point(self, b: Vector) -> Vector:
        """Return an x that satisfies the independent rows of Ax = b."""
        weights = self._solve(self.rows * b[self.independent], "T")
        return np.asarray(self.columns * (self.Q @ weights))

    def combination(self, vector: Vector) -> Vector:
        """Return y with A[independent]'y = vector, as far as there is one."""
        return np.asarray(self.rows * self._solve((self.columns * vector) @ self.Q))

    def expand(self, M: Matrix) -> tuple[Mask, Dense]:
        """Find the rows of M in the span. Return them as combinations of A[independent]."""
        scaled = mx.dense(mx.scaled(M, columns=self.columns))
        inside = scaled @ self.Q
        outside = np.linalg.norm(scaled - inside @ self.Q.T, axis=1)
        spanned = outside <= 10.0 * DEPENDENT * np.linalg.norm(scaled, axis=1)
        weights = self._solve(inside[spanned].T).T
        weights[np.abs(weights) <= 0.1 * DEPENDENT * mx.row_max(weights)[:, None]] = 0.0
        return spanned, weights * self.rows

    def first_broken(
        self, weights: Dense, b: Vector, lower: Vector, upper: Vector
    ) -> tuple[int, float] | None:
        """Find a row whose value, `weights @ b`, misses its limits. Return it and that side."""
        # Each weight is known only to rounding in the largest.
        noise = DEPENDENT * mx.row_max(weights / self.rows) * mx.largest(b * self.rows)
        values, margin = weights @ b, CONSISTENT * (np.abs(weights) @ np.abs(b)) + noise
        sides = (values - margin > upper) * 1.0 - (values + margin < lower)
        broken = np.flatnonzero(sides)
        return (int(broken[0]), float(sides[broken[0]])) if len(broken) else None
