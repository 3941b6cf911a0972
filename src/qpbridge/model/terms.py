"""The coefficients of many affine functions, as triplets.

A model's loop makes thousands of tiny expressions, for which SciPy's sparse classes are too slow.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from qpbridge.problem.matrices import Indices, Vector

# Beyond this many products, SciPy multiplies, which also sums duplicates as it goes.
MANY_PRODUCTS = 2000


class Terms:
    """Function rows[k] has values[k] times symbol columns[k]. Duplicates add up.

    Variables are the symbols 0, 1, ... and parameters −1, −2, ...
    """

    def __init__(self, rows: Indices, columns: Indices, values: Vector, count: int) -> None:
        self.rows, self.columns, self.values, self.count = rows, columns, values, count

    @classmethod
    def none(cls, count: int) -> "Terms":
        return cls(_NO_INDICES, _NO_INDICES, _NO_VALUES, count)

    @classmethod
    def stack(cls, parts: Sequence["Terms"]) -> "Terms":
        ends = np.cumsum([0, *(part.count for part in parts)])
        return cls(
            np.concatenate([_NO_INDICES, *(p.rows + e for p, e in zip(parts, ends, strict=False))]),
            np.concatenate([_NO_INDICES, *(part.columns for part in parts)]),
            np.concatenate([_NO_VALUES, *(part.values for part in parts)]),
            int(ends[-1]),
        )

    @cached_property
    def _by_row(self) -> tuple[Indices, Indices, Indices]:
        counts = np.bincount(self.rows, minlength=self.count)
        return np.argsort(self.rows, kind="stable"), counts.cumsum() - counts, counts

    def plus(self, other: "Terms") -> "Terms":
        if not len(other.rows):
            return self
        return Terms(
            np.concatenate((self.rows, other.rows)),
            np.concatenate((self.columns, other.columns)),
            np.concatenate((self.values, other.values)),
            self.count,
        )

    def times(self, factors: Vector | float) -> "Terms":
        """Multiply by one number, or by one for each function."""
        each = factors if isinstance(factors, float) else factors[self.rows]
        return Terms(self.rows, self.columns, self.values * each, self.count)

    def combine(
        self, targets: Indices, sources: Indices, weights: Vector | None, count: int
    ) -> "Terms":
        """Return `count` functions, where each target gets a weight times a source."""
        order, starts, counts = self._by_row
        lengths = counts[sources]
        total = int(lengths.sum())
        if weights is not None and total > max(MANY_PRODUCTS, 2 * len(sources)):
            return self._multiply(targets, sources, weights, count)
        firsts = starts[sources] - (lengths.cumsum() - lengths)
        chosen = order[firsts.repeat(lengths) + np.arange(total)]
        values = (
            self.values[chosen]
            if weights is None
            else self.values[chosen] * weights.repeat(lengths)
        )
        return Terms(targets.repeat(lengths), self.columns[chosen], values, count)

    def _multiply(self, targets: Indices, sources: Indices, weights: Vector, count: int) -> "Terms":
        symbols, columns = np.unique(self.columns, return_inverse=True)
        left = sp.csr_array((weights, (targets, sources)), shape=(count, self.count))
        right = sp.csr_array((self.values, (self.rows, columns)), shape=(self.count, len(symbols)))
        product = (left @ right).tocoo()
        return Terms(product.row.astype(np.intp), symbols[product.col], product.data, count)

    def evaluate(self, symbols: Vector) -> Vector:
        """`symbols` holds the variables, and then the parameters from the last to the first."""
        return np.bincount(self.rows, self.values * symbols[self.columns], self.count).astype(float)


_NO_INDICES, _NO_VALUES = np.empty(0, dtype=np.intp), np.empty(0)
