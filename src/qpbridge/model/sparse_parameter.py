"""A large sparse matrix as a parameter, which has symbols only for the entries that it has had.

A later value may have other entries. So each product with the matrix also has a `rest` atom, which
stands for the part of those. It is empty until they appear. Any use but a product, a transpose or
a multiple gives every entry a symbol.
"""

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qpbridge.model import products
from qpbridge.model.atoms import DATA, FREE, Atom
from qpbridge.model.expressions import Expression, Operand, expression, flatten
from qpbridge.model.symbols import Symbols
from qpbridge.model.terms import Terms
from qpbridge.problem import inputs
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.labels import is_pandas
from qpbridge.problem.matrices import Indices, Vector


class _Product(NamedTuple):
    operand: Expression
    is_transposed: bool
    rest: Terms  # of its atom, which grow with the pattern


class Pattern:
    """The places, counted by rows, that have a symbol. They are sorted."""

    def __init__(self, label: str, value: object, shape: tuple[int, ...], owner: Symbols) -> None:
        self.label, self.owner, self.shape = label, owner, shape
        self.places, values = self._entries(value)
        self.symbols = owner.new_parameters(values)
        self._products: dict[tuple[object, ...], tuple[_Product, Expression]] = {}

    def _entries(self, value: object) -> tuple[Indices, Vector]:
        if not sp.issparse(value):
            value = sp.coo_array(inputs.spread(self.label, value, self.shape).reshape(self.shape))
        entries = sp.coo_array(value, copy=True)  # type: ignore[call-overload]
        if entries.shape != self.shape:
            return self._entries(inputs.real_array(self.label, value))
        entries.data = np.array(inputs.real_array(self.label, entries.data))
        entries.sum_duplicates()
        for k in np.flatnonzero(np.isnan(entries.data)):
            raise ProblemError(f"{self.label}[{entries.row[k]}, {entries.col[k]}] is NaN")
        return np.ravel_multi_index(entries.coords, self.shape), entries.data

    def assigned(self, value: object, values: Vector) -> Vector:
        """Return the values of all parameters, with this one's replaced."""
        places, numbers = self._entries(value)
        places, numbers = places[numbers != 0.0], numbers[numbers != 0.0]
        self.cover(places)
        values = self.owner.padded(values)
        values[-2 - self.symbols] = 0.0
        values[-2 - self.symbols[self.places.searchsorted(places)]] = numbers
        return values

    def cover(self, places: Indices) -> None:
        """Give these places symbols too, and their terms to the products made so far."""
        if not len(new := places[~np.isin(places, self.places, assume_unique=True)]):
            return
        symbols, order = self.owner.more_entries(len(new)), np.append(self.places, new).argsort()
        self.places = np.append(self.places, new)[order]
        self.symbols = np.append(self.symbols, symbols)[order]
        for (operand, is_transposed, rest), _ in self._products.values():
            grown = rest.plus(self._times(new, symbols, operand, is_transposed)._terms)
            rest.__dict__ = dict(vars(grown))

    def product(self, operand: Expression, is_transposed: bool) -> Expression:
        """Return the matrix, or its transpose, times an operand. Equal ones share their atom."""
        terms = operand._terms
        parts = terms.rows, terms.columns, terms.values, terms.factors, operand._constant
        key = is_transposed, operand.shape, *(b"" if a is None else a.tobytes() for a in parts)
        if key not in self._products:
            own = self._times(self.places, self.symbols, operand, is_transposed)
            rest, zeros = Terms.none(own.size), np.zeros((own.size, 1))
            base, number = FREE if operand._has_variables else DATA, self.owner.new_atom(own.size)
            atom = Atom("rest", base, number, rest, zeros, operand._atoms, False)
            marks = Expression(Terms.of_symbols(atom.symbols), own._constant, self.owner, (atom,))
            self._products[key] = _Product(operand, is_transposed, rest), own + marks
        return self._products[key][1]

    def _times(
        self, places: Indices, symbols: Indices, operand: Expression, is_transposed: bool
    ) -> Expression:
        i, j = np.divmod(places, self.shape[1])[:: -1 if is_transposed else 1]
        width, entries = operand.size // len(operand), np.arange(len(places))
        targets, sources = ((index[:, None] * width + np.arange(width)).ravel() for index in (i, j))
        matrix = Expression(Terms.of_symbols(symbols), np.zeros(len(symbols)), self.owner)
        zeros = np.zeros((self.shape[is_transposed], *operand.shape[1:]))
        return products.bilinear(matrix, entries.repeat(width), operand, sources, targets, zeros)


class SparseParameter(Expression):
    """A scalar `_factor` times the matrix of a `Pattern`, or times its transpose."""

    _pattern: Pattern
    _is_transposed: bool
    _factor: Expression

    def __init__(self, pattern: Pattern, is_transposed: bool, factor: Expression) -> None:
        zeros = np.broadcast_to(0.0, pattern.shape[:: -1 if is_transposed else 1])
        vars(self).update(_constant=zeros, _owner=pattern.owner, _atoms=factor._atoms)
        vars(self).update(_pattern=pattern, _is_transposed=is_transposed, _factor=factor)

    def __reduce__(self) -> tuple[object, ...]:
        arguments = self._pattern, self._is_transposed, self._factor
        return SparseParameter, arguments, {"_name": self._name}

    @cached_property
    def _terms(self) -> Terms:  # type: ignore[override]
        pattern = self._pattern
        pattern.cover(np.arange(self.size))
        whole = Expression(Terms.of_symbols(pattern.symbols), np.zeros(pattern.shape), self._owner)
        return (self._factor * (whole.T if self._is_transposed else whole))._terms

    @property
    def _has_variables(self) -> bool:
        return False

    def __repr__(self) -> str:
        return f"<affine expression of shape {self.shape}>"

    @property
    def T(self) -> Expression:
        return SparseParameter(self._pattern, not self._is_transposed, self._factor)

    def __mul__(self, other: Operand) -> Expression:
        is_scalar = type(other) is Expression and not (other.ndim or other._has_variables)
        if not (is_scalar or isinstance(other, Real)):
            return super().__mul__(other)
        return SparseParameter(self._pattern, self._is_transposed, self._factor * other)

    __rmul__ = __mul__

    def __neg__(self) -> Expression:
        return self * -1.0

    def __matmul__(self, other: Operand) -> Expression:
        if (operand := self._operand(other, 0)) is None:
            return super().__matmul__(other)
        result = self._factor * self._pattern.product(operand, self._is_transposed)
        return products.with_origin(result, self, operand)

    def __rmatmul__(self, other: Operand) -> Expression:
        if (operand := self._operand(other, -1)) is None:
            return super().__rmatmul__(other)
        return products.with_origin((self.T @ operand.T).T, operand, self)

    def _operand(self, other: Operand, axis: int) -> Expression | None:
        """Return an affine vector or matrix whose `axis` fits this one."""
        if sp.issparse(other) or is_pandas(other) or isinstance(other, SparseParameter):
            return None
        operand = expression(other)
        fits = 0 < operand.ndim < 3 and operand.shape[axis] == self.shape[-1 - axis]
        return operand if fits and not operand._is_curved else None


def without_rests(e: Expression, atoms: Sequence[Atom]) -> Expression:
    """Replace each `rest` that has variables by what it stands for, which is usually nothing."""
    rests = [atom for atom in atoms if atom.kind == "rest" and atom.base == FREE]
    if not rests:
        return e
    symbols = np.concatenate([atom.symbols for atom in rests])
    pool = flatten([Expression(atom.terms, atom.constant, e._owner) for atom in rests])
    while (found := np.isin(e._terms.columns, symbols)).any():
        terms, count = e._terms.take(found), int(found.sum())
        weights = Expression(*terms.collected(np.arange(count), count), e._owner)
        values = (weights * pool[symbols.searchsorted(terms.columns)])._terms
        whole = e._terms.take(~found).plus(values.moved(terms.rows[values.rows], e.size))
        e = e._like(whole, e._constant)
    return e
