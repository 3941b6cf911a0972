"""Affine arrays, convex scalars, and the constraints that comparing them makes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, NoReturn, TypeAlias, TypeVar

import numpy as np
import scipy.sparse as sp

from qpbridge.model.attributes import fixed_attributes
from qpbridge.model.numpy_protocols import NumPyOperand, as_object_array
from qpbridge.model.terms import Terms
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.errors import NonConvexError, ProblemError
from qpbridge.problem.matrices import Dense, Indices, Vector

Operand: TypeAlias = "Affine | Convex | inputs.Data"
_Result = TypeVar("_Result")


class _Expression(NumPyOperand):
    """The operators that follow from + and *."""

    __array__ = as_object_array

    def __bool__(self) -> NoReturn:
        raise ProblemError("an expression has no truth value")

    def __le__(self, other: Operand) -> "Constraint":
        return Constraint._of(_difference(self, other), "<=")

    def __ge__(self, other: Operand) -> "Constraint":
        return Constraint._of(_difference(other, self), "<=")

    def __eq__(self, other: Operand) -> "Constraint":  # type: ignore[override]
        return Constraint._of(_difference(self, other), "==")

    def __lt__(self, other: object) -> NoReturn:
        raise ProblemError("a constraint needs <=, >= or ==; <, > and != are not supported")

    __gt__ = __ne__ = __lt__
    __hash__ = object.__hash__


@fixed_attributes
class Affine(_Expression):
    """An array of affine functions of a model's variables and parameters. It acts like NumPy's."""

    _terms: Terms
    _constant: Dense
    _owner: object

    def __init__(self, terms: Terms, constant: Dense, owner: object) -> None:
        vars(self).update(_terms=terms, _constant=constant, _owner=owner)  # skips three checks

    @property
    def shape(self) -> tuple[int, ...]:
        return self._constant.shape

    @property
    def ndim(self) -> int:
        return self._constant.ndim

    @property
    def size(self) -> int:
        return self._constant.size

    def __len__(self) -> int:
        return len(self._constant)

    def __iter__(self) -> Iterator["Affine"]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<affine expression of shape {self.shape}>"

    @cached_property
    def _places(self) -> Indices:
        return np.arange(self.size).reshape(self.shape)

    @property
    def _has_variables(self) -> bool:
        return bool((self._terms.columns >= 0).any())

    def _rearranged(self, places: Indices) -> "Affine":
        flat = places.ravel()
        terms = self._terms.combine(np.arange(flat.size), flat, None, flat.size)
        return Affine(terms, self._constant.take(flat).reshape(places.shape), self._owner)

    def _broadcast(self, shape: tuple[int, ...]) -> "Affine":
        return (
            self if shape == self.shape else self._rearranged(np.broadcast_to(self._places, shape))
        )

    def __getitem__(self, key: object) -> "Affine":
        return self._rearranged(np.asarray(self._places[key]))  # type: ignore[call-overload]

    @property
    def T(self) -> "Affine":
        return self._rearranged(self._places.T)

    def reshape(self, *shape: int | tuple[int, ...]) -> "Affine":
        return Affine(self._terms, _fitting(self._constant.reshape, *shape), self._owner)

    def ravel(self) -> "Affine":
        return self.reshape(-1)

    def sum(self, axis: int | tuple[int, ...] | None = None, *, out: None = None) -> "Affine":
        constant, terms = np.asarray(_fitting(self._constant.sum, axis)), self._terms
        places = np.arange(constant.size).reshape(constant.shape)
        targets = np.broadcast_to(
            places if axis is None else np.expand_dims(places, axis), self.shape
        )
        rows = targets.ravel()[terms.rows]
        return Affine(
            Terms(rows, terms.columns, terms.values, constant.size), constant, self._owner
        )

    def __add__(self, other: Operand) -> "Affine":
        if isinstance(other, Convex):
            return NotImplemented
        other = affine(other)
        shape = _common_shape(self, other)
        terms = self._broadcast(shape)._terms
        if len(other._terms.rows):
            terms = terms.plus(other._broadcast(shape)._terms)
        return Affine(terms, np.asarray(self._constant + other._constant), _owner_of(self, other))

    __radd__ = __add__

    def __neg__(self) -> "Affine":
        return Affine(self._terms.times(-1.0), np.asarray(-self._constant), self._owner)

    def __sub__(self, other: Operand) -> "Affine":
        return NotImplemented if isinstance(other, Convex) else self + -affine(other)

    def __rsub__(self, other: Operand) -> "Affine":
        return -self + other

    def __mul__(self, other: Operand) -> "Affine | Convex":
        if isinstance(other, Convex):
            return other * self
        if isinstance(other, sp.spmatrix | np.matrix) and self.ndim:
            raise ProblemError(f"* is ambiguous with a {type(other).__name__}; for a product use @")
        other = affine(other)
        if len(other._terms.rows):
            if not len(self._terms.rows):
                return other * self
            return _product(self, other, "*" if self.size == other.size == 1 else "")
        shape = _common_shape(self, other)
        whole, factors = self._broadcast(shape), np.broadcast_to(_finite(other), shape)
        return Affine(
            whole._terms.times(factors.ravel()), np.asarray(whole._constant * factors), self._owner
        )

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> "Affine | Convex":
        return self * _reciprocal(other)

    def __pow__(self, exponent: object) -> "Convex":
        if self.size != 1 or getattr(exponent, "size", 1) != 1 or exponent != 2:
            raise NonConvexError("the only power is the square of one entry; use sum_squares")
        return Convex._of("squares", self)

    def __matmul__(self, other: Operand) -> "Affine | Convex":
        if _holds_expressions(other):
            other = affine(other)
            return _product(
                self, other, "@" if self.ndim == 1 and self.shape == other.shape else ""
            )
        M = _constant_matrix(other)
        _require_product(self.shape, M.shape)
        return self.T._left_times(M.T).T if self.ndim == 2 else self._left_times(M.T)

    def __rmatmul__(self, other: Operand) -> "Affine | Convex":
        if _holds_expressions(other):
            return affine(other) @ self
        M = _constant_matrix(other)
        _require_product(M.shape, self.shape)
        return self._left_times(M)

    def _left_times(self, M: "Dense | sp.coo_array[np.float64, tuple[int, int]]") -> "Affine":
        if isinstance(M, np.ndarray):
            i, j, weights = mx.triplets(np.atleast_2d(M))
        else:
            i, j, weights = M.row.astype(np.intp), M.col.astype(np.intp), M.data
        constant = np.asarray(M @ self._constant)
        if self.ndim == 2:
            k = self.shape[1]
            i, j = ((index[:, None] * k + np.arange(k)).ravel() for index in (i, j))
            weights = weights.repeat(k)
        return Affine(self._terms.combine(i, j, weights, constant.size), constant, self._owner)

    def _at(self, symbols: Vector) -> Dense:
        return self._terms.evaluate(symbols).reshape(self.shape) + self._constant


Kind = Literal["squares", "norm1", "norm2"]


class Part(NamedTuple):
    weight: float
    kind: Kind
    inside: Affine


@fixed_attributes
@dataclass(frozen=True, eq=False, repr=False)
class Convex(_Expression):
    """A scalar: weighted squares and norms, an affine part, and parameters times variables.

    With negative weights it is concave, which `maximize` and the larger side of `<=` take.
    """

    _parts: tuple[Part, ...]
    _linear: Affine
    _products: tuple[tuple[Affine, Affine], ...] = ()  # the first of each has no variables

    @classmethod
    def _of(cls, kind: Kind, inside: Affine) -> "Convex":
        _finite(inside)
        return cls((Part(1.0, kind, inside),), Affine(Terms.none(1), np.zeros(()), inside._owner))

    @property
    def _is_concave(self) -> bool:
        return bool(self._parts) and self._parts[0].weight < 0.0

    def __repr__(self) -> str:
        return f"<{'concave' if self._is_concave else 'convex'} expression>"

    def __add__(self, other: Operand) -> "Convex":
        other = convex(other)
        if self._parts and other._parts and self._is_concave != other._is_concave:
            raise NonConvexError("a difference of squares or norms is not convex")
        parts, products = self._parts + other._parts, self._products + other._products
        return Convex(parts, self._linear + other._linear, products)

    __radd__ = __add__

    def __mul__(self, other: Operand) -> "Convex":
        if isinstance(other, Affine | Convex):
            raise NonConvexError("a cost can be multiplied by a number only, not by an expression")
        weight = inputs.number("a weight", other)
        return Convex(
            tuple(part._replace(weight=weight * part.weight) for part in self._parts if weight),
            affine(self._linear * weight),
            tuple((affine(left * weight), right) for left, right in self._products),
        )

    __rmul__ = __mul__

    def __truediv__(self, other: Operand) -> "Convex":
        return self * _reciprocal(other)

    def __neg__(self) -> "Convex":
        return self * -1.0

    def __sub__(self, other: Operand) -> "Convex":
        return self + -convex(other)

    def __rsub__(self, other: Operand) -> "Convex":
        return -self + other

    def __pow__(self, exponent: object) -> NoReturn:
        raise NonConvexError("a cost has no powers; for a squared norm, use sum_squares")

    def _at(self, symbols: Vector) -> Dense:
        value = self._linear._at(symbols)
        for weight, kind, inside in self._parts:
            entries = inside._at(symbols).ravel()
            length = np.linalg.norm(entries, 1 if kind == "norm1" else 2)
            value = value + weight * (entries @ entries if kind == "squares" else length)
        for left, right in self._products:
            value = value + (left._at(symbols) * right._at(symbols)).sum()
        return np.asarray(value)


@fixed_attributes
@dataclass(frozen=True, eq=False)
class Constraint(NumPyOperand):
    """expression <= 0, or expression == 0."""

    _expression: Affine | Convex
    _relation: Literal["<=", "=="]

    @classmethod
    def _of(cls, expression: Affine | Convex, relation: Literal["<=", "=="]) -> "Constraint":
        if isinstance(expression, Convex):
            if expression._products:
                raise ProblemError("a parameter may multiply a variable in the cost only")
            if not expression._parts:
                return cls(expression._linear, relation)
            if relation == "==" or expression._is_concave:
                raise NonConvexError("a square or a norm can only be bounded from above")
            _finite(expression._linear)
        return cls(expression, relation)

    def __bool__(self) -> NoReturn:
        raise ProblemError(
            "a constraint has no truth value; write a <= x <= b as two: a <= x, and x <= b"
        )


def affine(value: object) -> Affine:
    """Return an affine expression, or numbers as one. Infinity is for the limit of a constraint."""
    if isinstance(value, Affine):
        return value
    if isinstance(value, Convex):
        raise NonConvexError("a square or a norm cannot stand inside another expression")
    if isinstance(value, list | tuple) and _holds_expressions(value):
        return _joined(np.stack, value, 0)
    if isinstance(value, np.ndarray) and _holds_expressions(value):
        return flatten([affine(item) for item in value.flat]).reshape(value.shape)
    constant = np.array(inputs.real_array("a constant", value))
    if np.isnan(constant).any():
        raise ProblemError("a constant in an expression is NaN")
    return Affine(Terms.none(constant.size), constant, None)


def _holds_expressions(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(item, Affine) for item in value.flat)
    if isinstance(value, list | tuple):
        return any(map(_holds_expressions, value))
    return isinstance(value, Affine)


def convex(value: object) -> Convex:
    if isinstance(value, Convex):
        return value
    linear = affine(value)
    if linear.size != 1:
        raise ProblemError(f"a cost or norm goes with a scalar, not with shape {linear.shape}")
    return Convex((), linear.reshape(()))


def concatenate(parts: Sequence[Operand], axis: int = 0) -> Affine:
    """Join expressions and constants along an axis, like `numpy.concatenate`."""
    return _joined(np.concatenate, parts, axis)


def _joined(join: Callable[..., Indices], items: Sequence[object], axis: int) -> Affine:
    parts = [affine(item) for item in items]
    ends = np.cumsum([0, *(part.size for part in parts)])
    places = _fitting(
        join, [part._places + end for part, end in zip(parts, ends, strict=False)], axis
    )
    return flatten(parts)._rearranged(places)


def flatten(parts: Sequence[Affine]) -> Affine:
    """Return all entries of some expressions as one vector."""
    constant = np.concatenate([np.empty(0), *(part._constant.ravel() for part in parts)])
    return Affine(Terms.stack([part._terms for part in parts]), constant, _owner_of(*parts))


def _difference(left: object, right: object) -> Affine | Convex:
    if isinstance(left, Convex) or isinstance(right, Convex):
        return convex(left) - convex(right)
    return affine(left) - affine(right)


def _product(left: Affine, right: Affine, operator: str) -> Convex:
    if left._has_variables and right._has_variables:
        raise NonConvexError("a product of variables is not affine; use sum_squares or quad_form")
    if not operator:
        raise ProblemError(
            "a parameter times an expression must be a scalar, such as p @ x for vectors of one "
            f"length, and may stand in the cost only (shapes {left.shape} and {right.shape})"
        )
    pair = (right, left) if left._has_variables else (left, right)
    return Convex((), Affine(Terms.none(1), np.zeros(()), _owner_of(left, right)), (pair,))


def _owner_of(*parts: Affine) -> object:
    owners = {part._owner for part in parts} - {None}
    if len(owners) > 1:
        raise ProblemError("an expression mixes the variables of different models")
    return owners.pop() if owners else None


def _common_shape(left: Affine, right: Affine) -> tuple[int, ...]:
    if left.shape == right.shape:
        return left.shape
    try:
        return np.broadcast_shapes(left.shape, right.shape)
    except ValueError:
        raise ProblemError(f"the shapes {left.shape} and {right.shape} do not broadcast") from None


def _require_product(left: tuple[int, ...], right: tuple[int, ...]) -> None:
    if not (0 < len(left) < 3 and 0 < len(right) < 3 and left[-1] == right[0]):
        raise ProblemError(f"the shapes {left} and {right} do not fit in a matrix product")


def _constant_matrix(value: object) -> "Dense | sp.coo_array[np.float64, tuple[int, int]]":
    if sp.issparse(value):
        return mx.sparse(inputs.matrix("a matrix", value)).tocoo()
    return _finite(affine(value))


def _finite(value: Affine) -> Dense:
    if not np.isfinite(value._constant).all():
        raise ProblemError("only the limit of a linear constraint may be infinite")
    return value._constant


def _reciprocal(value: object) -> Dense:
    divisor = affine(value)
    if len(divisor._terms.rows) or not divisor._constant.all():
        raise ProblemError("an expression can be divided by nonzero numbers only")
    return np.asarray(1.0 / divisor._constant)


def _fitting(function: Callable[..., _Result], *arguments: object) -> _Result:
    """Call NumPy, and turn its complaint about shapes into ours."""
    try:
        return function(*arguments)
    except ValueError as error:
        raise ProblemError(str(error)) from None
