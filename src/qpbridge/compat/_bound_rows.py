"""Inequality rows with one entry as bounds, which an answer meets exactly and a row need not."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Certificate
from qpbridge.problem.inputs import INFINITE_FROM
from qpbridge.problem.matrices import Matrix, Vector
from qpbridge.problem.solution import Solution

_Multipliers = TypeVar("_Multipliers", Solution, Certificate)


class BoundRows:
    """Splits Gx <= h into the rows `kept`, and lb <= x <= ub.

    A row a xⱼ <= h is the bound h/a. The tightest row on each side of xⱼ gets the multiplier
    z_boxⱼ/a if that is positive, and the other rows get 0.
    """

    def __init__(self, G: Matrix, h: Vector) -> None:
        self._count, n = G.shape
        single = np.flatnonzero(mx.row_counts(G) == 1)
        _, columns, a = mx.triplets(mx.take_rows(G, single))
        bounds, absent = _quotients(h[single], a), h[single] >= INFINITE_FROM
        # A finite row whose bound would be read as infinite has to stay a row.
        usable = np.maximum(np.abs(bounds), np.abs(h[single])) < INFINITE_FROM
        self.lb, self.ub = np.full(n, -np.inf), np.full(n, np.inf)
        np.maximum.at(self.lb, columns[usable & (a < 0.0)], bounds[usable & (a < 0.0)])
        np.minimum.at(self.ub, columns[usable & (a > 0.0)], bounds[usable & (a > 0.0)])
        # Crossed bounds stay rows too: they may differ by rounding alone, and otherwise their
        # certificate needs two multipliers on one variable.
        crossed = self.lb > self.ub
        self.lb[crossed], self.ub[crossed] = -np.inf, np.inf
        usable &= ~crossed[columns]
        self.kept = np.delete(np.arange(self._count), single[usable | absent])

        tight = np.flatnonzero(
            usable & (bounds == np.where(a > 0.0, self.ub[columns], self.lb[columns]))
        )
        sides = 2 * columns[tight] + (a[tight] > 0.0)
        first = tight[np.unique(sides, return_index=True)[1]]
        self._rows, self._columns, self._entries = single[first], columns[first], a[first]

    def restore(self, solution: Solution) -> Solution:
        """Return the solution with a multiplier for each row of G, and none for bounds."""
        proof = solution.certificate
        if proof is not None:
            proof = self._on_rows(proof)
            if proof.crossed is not None:
                proof = replace(proof, crossed=("G", int(self.kept[proof.crossed[1]])))
        return replace(self._on_rows(solution), certificate=proof)

    def _on_rows(self, answer: _Multipliers) -> _Multipliers:
        if answer.z is None or answer.z_box is None:
            return answer
        z = mx.scatter(answer.z, self.kept, self._count)
        z[self._rows] = np.maximum(answer.z_box[self._columns] / self._entries, 0.0)
        return replace(answer, z=z, z_box=np.zeros_like(answer.z_box))


def _quotients(h: Vector, a: Vector) -> Vector:
    """Return h/a, rounded so that a times it is at most h in float64. 49 (1/49) is not 1."""
    with np.errstate(all="ignore"):  # the caller sets aside what is not finite
        x = h / a
        return np.where(a * x > h, np.nextafter(x, -a * np.inf), x)
