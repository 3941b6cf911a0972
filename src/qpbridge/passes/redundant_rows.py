"""The part of `presolve` that removes rows which say nothing, or nothing new."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from qpbridge.passes.base import (
    Refuted,
    Rewrite,
)
from qpbridge.passes.parallel_rows import SAME_ENTRY, parallel_groups
from qpbridge.passes.row_space import CONSISTENT, RowSpace
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.derived import derived
from qpbridge.problem.facts import same_structure
from qpbridge.problem.matrices import Dense, Indices, Mask, Matrix, Vector
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.verify.certificates import contradiction


def without_redundant_rows(problem: Problem, dependent_rows: bool) -> Rewrite[Problem]:
    constraints = StackedConstraints(problem)
    found = contradiction(constraints)
    if found is not None:
        return Refuted(problem, Point.of(problem, None, found[0].y, found[0].z))
    merged = _merge(constraints)
    weights = _crossing(merged)
    if weights is not None and (refuted := Refuted.by(problem, _as_point(constraints, weights))):
        return refuted
    kept, span = np.ones(len(merged.leader), dtype=bool), None
    if dependent_rows and merged.equal.any():
        span = _Span.of(merged)
        kept[span.decided], broken = False, span.broken(merged)
        proof = None if broken is None else _as_point(constraints, merged.unmerge(broken))
        if refuted := Refuted.by(problem, proof):
            return refuted
    inequalities = np.flatnonzero(kept & ~merged.equal)
    equalities = np.flatnonzero(kept & merged.equal)
    G, A = mx.take_rows(merged.matrix, inequalities), mx.take_rows(merged.matrix, equalities)
    return _Reduced(problem, merged, span, inequalities, equalities, G, A)


class _Side(NamedTuple):
    """The tightest limit of each group, the row that gave it, and that row over the leader."""

    limit: Vector
    row: Indices
    factor: Vector


@dataclass(frozen=True)
class _Merged:
    """One row for each group of parallel rows of [G; A]."""

    rows: int
    leader: Indices
    matrix: Matrix
    lower: _Side
    upper: _Side
    equal: Mask
    members: Indices
    group: Indices
    factor: Vector

    def unmerge(self, multipliers: Vector) -> Vector:
        result = np.zeros(self.rows)
        result[self.upper.row] += np.maximum(multipliers, 0.0) / self.upper.factor
        result[self.lower.row] += np.minimum(multipliers, 0.0) / self.lower.factor
        return result

    def merge(self, multipliers: Vector) -> Vector:
        weights = multipliers[self.members] * self.factor
        return np.bincount(self.group, weights, len(self.leader)).astype(float)


def _merge(constraints: StackedConstraints) -> _Merged:
    lower, upper = constraints.lower[: constraints.rows], constraints.upper[: constraints.rows]
    limited = np.isfinite(lower) | np.isfinite(upper)
    members = np.flatnonzero(limited & (mx.row_counts(constraints.matrix) > 0))
    leaders, factor = parallel_groups(mx.take_rows(constraints.matrix, members))
    leaders, group = np.unique(leaders, return_inverse=True)
    matrix = mx.take_rows(constraints.matrix, members[leaders])
    sides = _sides(constraints, members, group, factor)
    return _Merged(constraints.rows, members[leaders], matrix, *sides, members, group, factor)


def _sides(
    constraints: StackedConstraints, members: Indices, group: Indices, factor: Vector
) -> tuple[_Side, _Side, Mask]:
    """Return the two sides of each group, and whether they meet."""
    ends = np.sort(
        [side[members] / factor for side in (constraints.lower, constraints.upper)], axis=0
    )

    def tightest(limit: Vector, sign: float) -> _Side:
        order = np.lexsort((sign * limit, group))
        best = order[np.searchsorted(group[order], np.arange(group.max(initial=-1) + 1))]
        return _Side(limit[best], members[best], factor[best])

    low, high = tightest(ends[0], -1.0), tightest(ends[1], 1.0)
    nearer = np.minimum(np.abs(low.limit), np.abs(high.limit))
    return low, high, high.limit - low.limit <= SAME_ENTRY * nearer


def _crossing(merged: _Merged) -> Vector | None:
    """Return multipliers that prove two parallel rows contradictory."""
    low, high = merged.lower, merged.upper
    crossed = np.flatnonzero(low.limit - high.limit > CONSISTENT * np.abs(high.limit))
    if len(crossed) == 0:
        return None
    k = crossed[0]
    weights = np.array([1.0 / high.factor[k], -1.0 / low.factor[k]])
    return mx.scatter(weights, np.array([high.row[k], low.row[k]]), merged.rows)


class _Span(NamedTuple):
    """The rows that the equalities decide, as combinations of a basis among those."""

    space: RowSpace
    basis: Indices
    decided: Indices
    weights: Dense

    @classmethod
    def of(cls, merged: _Merged) -> "_Span":
        equalities = np.flatnonzero(merged.equal)
        space = RowSpace.of(mx.take_rows(merged.matrix, equalities))
        basis = equalities[space.independent]
        others = np.setdiff1d(np.arange(len(merged.leader)), basis)
        spanned, weights = space.expand(mx.take_rows(merged.matrix, others))
        return cls(space, basis, others[spanned], weights)

    def broken(self, merged: _Merged) -> Vector | None:
        """Return a proof, if the equalities break a row that they decide."""
        lower, upper = merged.lower.limit, merged.upper.limit
        found = self.space.first_broken(
            self.weights, upper[self.basis], lower[self.decided], upper[self.decided]
        )
        if found is None:
            return None
        row, side = found
        proof = mx.scatter(-side * self.weights[row], self.basis, len(lower))
        proof[self.decided[row]] = side
        return proof


def _as_point(constraints: StackedConstraints, multipliers: Vector) -> Point:
    m = len(constraints.problem.h)
    return Point.of(constraints.problem, y=multipliers[m:], z=multipliers[:m])


@dataclass(frozen=True, eq=False)
class _Reduced(Rewrite[Problem]):
    merged: _Merged
    span: _Span | None
    inequalities: Indices
    equalities: Indices
    G: Matrix
    A: Matrix

    def build(self) -> Problem:
        merged = self.merged
        return derived(
            self.source,
            G=self.G,
            h_lower=merged.lower.limit[self.inequalities],
            h=merged.upper.limit[self.inequalities],
            A=self.A,
            b=merged.upper.limit[self.equalities],
        )

    def update(self, source: Problem) -> Self | None:
        if not same_structure(self.source, source):
            return None
        constraints, old = StackedConstraints(source), self.merged
        low, high, equal = _sides(constraints, old.members, old.group, old.factor)
        merged = replace(old, lower=low, upper=high)
        if (
            (equal != old.equal).any()
            or _crossing(merged) is not None
            or (self.span is not None and self.span.broken(merged) is not None)
            or (len(old.members) < old.rows and contradiction(constraints) is not None)
        ):
            return None
        return replace(self, source=source, merged=merged)

    def forward(self, point: Point) -> Point:
        merged = self.merged.merge(np.concatenate([point.z, point.y]))
        return replace(point, z=merged[self.inequalities], y=merged[self.equalities])

    def back(self, point: Point) -> Point:
        merged = mx.scatter(point.z, self.inequalities, len(self.merged.leader))
        merged[self.equalities] = point.y
        multipliers, m = self.merged.unmerge(merged), len(self.source.h)
        return replace(point, z=multipliers[:m], y=multipliers[m:])
