"""The coefficients of many expressions, as triplets.

A model's loop makes thousands of tiny expressions, for which SciPy's sparse classes are too slow.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qpbridge.problem.matrices import Indices, Mask, Vector
from qpbridge.size_rules import MANY_PRODUCTS

# The symbol whose value is 1.
ONE = -1


class Terms:
    """Function rows[k] has values[k] times the symbol columns[k]. Duplicates add up.

    Variables are the symbols 0, 1, ... and parameters −2, −3, ... A term is also multiplied by
    the parameters in its row of `factors`, which is padded with ONE, or None if no term has any.
    """

    def __init__(
        self,
        rows: Indices,
        columns: Indices,
        values: Vector,
        count: int,
        factors: Indices | None = None,
    ) -> None:
        self.rows, self.columns, self.values, self.count = rows, columns, values, count
        self.factors = factors

    @classmethod
    def none(cls, count: int) -> "Terms":
        return cls(_NO_INDICES, _NO_INDICES, _NO_VALUES, count)

    @classmethod
    def of_symbols(cls, columns: Indices) -> "Terms":
        return cls(np.arange(len(columns)), columns, np.ones(len(columns)), len(columns))

    @classmethod
    def stack(cls, parts: Sequence["Terms"]) -> "Terms":
        ends = np.cumsum([0, *(part.count for part in parts)])
        return cls(
            np.concatenate([_NO_INDICES, *(p.rows + e for p, e in zip(parts, ends, strict=False))]),
            np.concatenate([_NO_INDICES, *(part.columns for part in parts)]),
            np.concatenate([_NO_VALUES, *(part.values for part in parts)]),
            int(ends[-1]),
            _all_factors(parts),
        )

    @cached_property
    def _by_row(self) -> tuple[Indices, Indices, Indices]:
        counts = np.bincount(self.rows, minlength=self.count)
        return np.argsort(self.rows, kind="stable"), counts.cumsum() - counts, counts

    @property
    def weighted(self) -> Mask:
        """Whether each term has a parameter as a factor."""
        if self.factors is None:
            return np.zeros(len(self.rows), dtype=bool)
        return np.asarray((self.factors != ONE).any(axis=1))

    @property
    def symbols(self) -> Indices:
        """All symbols that the terms need, with repeats."""
        return self.columns if self.factors is None else np.append(self.columns, self.factors)

    def collected(self, slots: Indices, count: int) -> tuple["Terms", Vector]:
        """Add up the coefficients by slot. Return the part that holds parameters, and the rest."""
        weighted = self.weighted
        varying = self.moved(slots, count).take(weighted)
        varying.columns = np.full(len(varying.rows), ONE)
        return varying, np.bincount(slots, self.values * ~weighted, count).astype(float)

    def plus(self, other: "Terms") -> "Terms":
        if not len(other.rows):
            return self
        plain = self.factors is None and other.factors is None
        return Terms(
            np.concatenate((self.rows, other.rows)),
            np.concatenate((self.columns, other.columns)),
            np.concatenate((self.values, other.values)),
            self.count,
            None if plain else _all_factors((self, other)),
        )

    def times(self, weights: Vector | float) -> "Terms":
        """Multiply by one number, or by one for each function."""
        each = weights if isinstance(weights, float) else weights[self.rows]
        return Terms(self.rows, self.columns, self.values * each, self.count, self.factors)

    def take(self, chosen: Indices | Mask) -> "Terms":
        """Return some of the terms."""
        factors = None if self.factors is None else self.factors[chosen]
        return Terms(
            self.rows[chosen], self.columns[chosen], self.values[chosen], self.count, factors
        )

    def moved(self, rows: Indices, count: int) -> "Terms":
        """Give each term to another function."""
        return Terms(rows, self.columns, self.values, count, self.factors)

    def renumbered(self, number: Callable[[Indices], Indices]) -> "Terms":
        factors = None if self.factors is None else number(self.factors)
        return Terms(self.rows, number(self.columns), self.values, self.count, factors)

    def combine(
        self, targets: Indices, sources: Indices, weights: Vector | None, count: int
    ) -> "Terms":
        """Return `count` functions, where each target gets a weight times a source."""
        if not len(self.rows):
            return Terms.none(count)
        order, starts, counts = self._by_row
        lengths = counts[sources]
        total = int(lengths.sum())
        if weights is not None and total > max(MANY_PRODUCTS, 2 * len(sources)):
            return self._multiply(targets, sources, weights, count)
        chosen = order[spans(starts[sources], lengths)]
        values = self.values[chosen]
        values = values if weights is None else values * weights.repeat(lengths)
        factors = None if self.factors is None else self.factors[chosen]
        return Terms(targets.repeat(lengths), self.columns[chosen], values, count, factors)

    def _multiply(self, targets: Indices, sources: Indices, weights: Vector, count: int) -> "Terms":
        if self.factors is None:
            symbols, columns = np.unique(self.columns, return_inverse=True)
            symbols = symbols[:, None]
        else:
            monomials = np.column_stack([self.columns, self.factors])
            symbols, columns = np.unique(monomials, axis=0, return_inverse=True)
        left = sp.csr_array((weights, (targets, sources)), shape=(count, self.count))
        entries = (self.values, (self.rows, columns.ravel()))
        product = (left @ sp.csr_array(entries, shape=(self.count, len(symbols)))).tocoo()
        found = symbols[product.col]
        factors = None if self.factors is None else found[:, 1:]
        return Terms(product.row.astype(np.intp), found[:, 0], product.data, count, factors)

    def times_parameters(self, sources: Indices, data: "Terms") -> "Terms":
        """Return function sources[k] times function k of `data`, which has no variables."""
        own = self.combine(np.arange(len(data.rows)), sources[data.rows], None, len(data.rows))
        data = data.take(own.rows)
        parts = [part for part in (own.factors, data.factors) if part is not None]
        factors = np.column_stack([data.columns, *parts])
        return Terms(data.rows, own.columns, own.values * data.values, data.count, factors)

    def coefficients(self, symbols: Vector) -> Vector:
        """Return each term's value times its factors."""
        if self.factors is None:
            return self.values
        return np.asarray(self.values * symbols[self.factors].prod(axis=1))

    def evaluate(self, symbols: Vector) -> Vector:
        """`symbols` holds the variables, the parameters from the last to the first, and then 1."""
        products = self.coefficients(symbols) * symbols[self.columns]
        return np.bincount(self.rows, products, self.count).astype(float, copy=False)


def spans(starts: Indices, lengths: Indices) -> Indices:
    """Return ranges of numbers, one after the other."""
    firsts = starts - (lengths.cumsum() - lengths)
    return np.asarray(firsts.repeat(lengths) + np.arange(lengths.sum()))


def _all_factors(parts: Sequence[Terms]) -> Indices | None:
    widths = [part.factors.shape[1] for part in parts if part.factors is not None]
    if not widths:
        return None
    result, first = np.full((sum(len(part.rows) for part in parts), max(widths)), ONE), 0
    for part in parts:
        if part.factors is not None:
            result[first : first + len(part.rows), : part.factors.shape[1]] = part.factors
        first += len(part.rows)
    return result


_NO_INDICES, _NO_VALUES = np.empty(0, dtype=np.intp), np.empty(0)
