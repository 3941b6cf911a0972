"""A lowered model as the narrowest problem that states it, for any values of its parameters."""

from typing import NamedTuple

import numpy as np

from qpbridge.kernels.data import without_zeros
from qpbridge.model.atoms import Evaluator
from qpbridge.model.expressions import Expression, flatten
from qpbridge.model.lowering import Lowering
from qpbridge.model.terms import Terms
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import Cones, derived_cones
from qpbridge.problem.errors import NonConvexError, ProblemError
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Integers, Matrix, Vector
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.problem.rotated import unit_of
from qpbridge.size_rules import DENSE_UP_TO

# A cone is stated anew once its bound has moved by this factor, which costs as many digits.
MOST_DRIFT = 1e3


class InfiniteParameterError(ProblemError):
    """A parameter is infinite where it is no bound. The model knows which."""


class _Numbers(NamedTuple):
    """A vector that depends on the parameters."""

    base: Vector
    terms: Terms

    @property
    def varies(self) -> bool:
        return len(self.terms.rows) > 0

    def at(self, symbols: Vector) -> Vector:
        return self.base + self.terms.evaluate(symbols)


class _Rows(NamedTuple):
    """Mx + offset, where the entries of M depend on the parameters too."""

    entries: _Numbers
    columns: Integers
    starts: Integers
    offset: _Numbers


class Reduction:
    """`problem` is that for the first parameters, and `changes` turns it into that for others."""

    def __init__(self, lowering: Lowering, parameters: Vector) -> None:
        self.cost, self.placed, self._n = lowering.cost, lowering.placed, lowering.n
        self.slacks = lowering.slacks
        self._evaluator, self._is_fit = Evaluator(lowering.data, 0), lowering.is_fit
        G, A, cones = map(flatten, lowering.blocks.values())
        parts = {"G": G, "A": A, "cones": cones, "C": lowering.squares, "q": lowering.linear}
        self._rows = {name: self._split(rows) for name, rows in parts.items()}
        self._lb, self._ub = (self._numbers(flatten(side)) for side in (lowering.lb, lowering.ub))
        self._weights = self._numbers(flatten(lowering.weights))
        self._rooms = self._numbers(flatten([room for room, _ in lowering.rooms]))
        self._units = np.concatenate([np.empty(0), *(unit for _, unit in lowering.rooms)])

        stored = [rows for name, rows in self._rows.items() if name != "q"]
        height = sum(len(rows.offset.base) for rows in stored) + self._n * (not self._is_fit)
        height -= len(self._rows["C"].offset.base) * (not self._is_fit)
        entries = sum(len(rows.columns) for rows in stored)
        self._dense = self._n * height <= max(DENSE_UP_TO, 2 * entries)
        self._first = symbols = self._symbols(parameters)
        self._needs = {
            name: np.unique(rows.entries.terms.symbols) for name, rows in self._rows.items()
        }
        self._matrices = {name: self._matrix(name, symbols) for name in self._rows}
        self._cone_sizes = lowering.cone_sizes
        arguments = self._arguments(symbols, everything=True)
        if self._is_fit:
            self.problem: Problem = LSQ(**arguments)  # type: ignore[arg-type]
        else:
            self.problem = (SOCP if self._cone_sizes else QP)(**arguments)

    def changes(self, parameters: Vector) -> dict[str, object] | None:
        """Return the arguments of `problem.replace`, or None if a new reduction is needed.

        That is so if a sparse parameter has new entries, or the cones need a new balance.
        """
        symbols = self._symbols(parameters)
        if len(symbols) != len(self._first):
            return None
        if len(self._units):
            ratios = unit_of(self._rooms.at(symbols)) / self._units
            if not 1.0 / MOST_DRIFT < ratios.min() <= ratios.max() < MOST_DRIFT:
                return None
        return self._arguments(symbols, everything=False)

    def _symbols(self, parameters: Vector) -> Vector:
        symbols = self._evaluator.symbols(_NO_VARIABLES, parameters)
        if len(self._weights.base) and (self._weights.at(symbols) < 0.0).any():
            raise NonConvexError(
                "with these parameters a convex term has a negative weight, or a concave one a "
                "positive weight, so the model is not convex"
            )
        return symbols

    def _arguments(self, symbols: Vector, *, everything: bool) -> dict[str, object]:
        rows, found = self._rows, dict[str, object]()
        new = {
            name: self._matrix(name, symbols)
            for name, needs in self._needs.items()
            if len(needs) and (symbols[needs] != self._first[needs]).any()
        }
        matrices = self._matrices | new
        new = matrices if everything else new

        def is_due(name: str) -> bool:
            return everything or rows[name].offset.varies

        for name, bounds in (("lb", self._lb), ("ub", self._ub)):
            if everything or bounds.varies:
                found[name] = bounds.at(symbols)
        for matrix, vector in (("G", "h"), ("A", "b"), ("C", "d"))[: 2 + self._is_fit]:
            if matrix in new:
                found[matrix] = new[matrix]
            if is_due(matrix):
                offset = rows[matrix].offset.at(symbols)
                found[vector] = -(offset if vector == "h" else _finite(offset))
        if not self._is_fit:
            C = matrices["C"]
            if "C" in new:
                P = mx.gram(C)
                found["P"] = (mx.dense(P) if self._dense else P) if mx.count(P) else None
            if is_due("C") or "C" in new or "q" in new:
                slope = mx.transposed_times(C, _finite(rows["C"].offset.at(symbols)))
                found["q"] = slope + mx.transposed_times(matrices["q"], np.ones(1))
        if self._cone_sizes and (is_due("cones") or "cones" in new):
            offset = _finite(rows["cones"].offset.at(symbols))
            if "cones" in new:
                found["cones"] = Cones(new["cones"], offset, self._cone_sizes)
            else:
                found["cones"] = derived_cones(
                    self.problem.cones, self.problem.cones.matrix, offset
                )
        return found

    def _matrix(self, name: str, symbols: Vector) -> Matrix:
        entries, columns, starts, _ = self._rows[name]
        M = mx.from_rows(without_zeros(_finite(entries.at(symbols)), columns, starts), self._n)
        return mx.dense(M) if self._dense and name != "q" else M

    def _numbers(self, data: Expression) -> _Numbers:
        terms = data._terms.take(data._terms.values != 0.0)  # 0 times an infinite bound is 0
        return _Numbers(data._constant.ravel(), self._evaluator.compact(terms))

    def _split(self, rows: Expression) -> _Rows:
        terms = rows._terms.take(rows._terms.columns >= 0)
        keys, slots = np.unique(terms.rows * self._n + terms.columns, return_inverse=True)
        varying, base = terms.collected(slots, len(keys))
        starts = keys.searchsorted(np.arange(rows.size + 1) * self._n)
        return _Rows(
            self._numbers(rows._like(varying, base)),
            (keys % self._n).astype(np.int32),
            starts.astype(np.int32),
            self._numbers(rows._like(rows._terms.take(rows._terms.columns < 0), rows._constant)),
        )


def _finite(values: Vector) -> Vector:
    if not np.isfinite(values).all():
        raise InfiniteParameterError("only the bound of a linear constraint may be infinite")
    return values


_NO_VARIABLES = np.empty(0)
