"""Products of expressions: with numbers, with parameters, and those that make a quadratic form."""

from collections.abc import Sequence
from string import ascii_letters
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from qpbridge.model import axis_labels, convexity, functions
from qpbridge.model.expressions import (
    Expression,
    Operand,
    common_shape,
    expression,
    finite,
    fitting,
    holds_expressions,
    joint,
)
from qpbridge.model.terms import Terms
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.curvature import Definiteness, of_symmetric
from qpbridge.problem.errors import NonConvexError, ProblemError
from qpbridge.problem.labels import is_pandas
from qpbridge.problem.matrices import EPS, Dense, Indices

_Numbers: TypeAlias = "Dense | sp.coo_array[np.float64, tuple[int, int]]"

_ADVICE = "a product of variables can be a square, or a quadratic form such as w @ S @ w"


def elementwise(left: Expression, right: Expression) -> Expression:
    shape = common_shape(left, right)
    if left._has_variables and right._has_variables:
        if (ratio := _ratio(left._broadcast(shape), right._broadcast(shape))) is not None:
            return ratio * left._broadcast(shape) ** 2
        if left.size == right.size == 1:
            return _quadratic(left.ravel(), right.ravel()).reshape(shape)
        raise convexity.refusal("this product", left, right, function=np.multiply, advice=_ADVICE)
    i, j = (np.broadcast_to(part._places, shape).ravel() for part in (left, right))
    return bilinear(left, i, right, j, np.arange(len(i)), left._constant * right._constant)


def matrix_product(left: Operand, right: Operand) -> Expression:
    a, b = _operand(left), _operand(right)
    if not (a.ndim and b.ndim and a.shape[-1] == b.shape[max(b.ndim - 2, 0)]):
        raise ProblemError(f"the shapes {a.shape} and {b.shape} do not fit in a matrix product")
    if max(a.ndim, b.ndim) > 2:
        rows, columns = "i" * (a.ndim > 1), "k" * (b.ndim > 1)
        dense = (expression(M.toarray() if sp.issparse(M) else M) for M in (a, b))
        return contracted(f"...{rows}j,...j{columns}->...{rows}{columns}", *dense)
    first, second = (_axes_of(*pair) for pair in ((left, a.ndim), (right, b.ndim)))
    return _of_matrices(a, b)._with_axes(axis_labels.some((*first[:-1], *second[1:])))


def _axes_of(value: object, count: int) -> Sequence[axis_labels.Selection | None]:
    own = axis_labels.all_of(value.axes) if is_pandas(value) else getattr(value, "_axes", None)
    return own or [None] * count


def contracted(subscripts: str, *operands: Expression) -> Expression:
    """Return `numpy.einsum` of some expressions, as broadcast products and sums."""
    # NumPy checks the subscripts, and tells the result's axes, on arrays of one entry.
    fitting(np.einsum, subscripts, *(np.zeros((1,) * each.ndim) for each in operands))
    given, arrow, wanted = subscripts.replace(" ", "").partition("->")
    spare = "".join(letter for letter in ascii_letters if letter not in subscripts)
    counts = [
        each.ndim - len(own.replace("...", ""))
        for own, each in zip(given.split(","), operands, strict=True)
    ]
    stacked = spare[: max(counts)]
    names = [
        own.replace("...", stacked[len(stacked) - k :])
        for own, k in zip(given.split(","), counts, strict=True)
    ]
    once = "".join(
        sorted(letter for letter in given if letter.isalpha() and given.count(letter) == 1)
    )
    wanted = wanted.replace("...", stacked) if arrow else stacked + once
    order = wanted + "".join(sorted({*"".join(names)} - {*wanted}))
    sizes: dict[str, int] = {}
    for own, operand in zip(names, operands, strict=True):
        for letter, size in zip(own, operand.shape, strict=True):
            if size != 1 and sizes.setdefault(letter, size) != size:
                shapes = " and ".join(str(each.shape) for each in operands)
                raise ProblemError(f"the shapes {shapes} do not fit in the product {subscripts}")
    result = None
    for k, (own, operand) in enumerate(zip(names, operands, strict=True)):
        present = "".join(letter for letter in order if letter in own)
        places = fitting(np.einsum, f"{own}->{present}", operand._places)
        absent = tuple(j for j, letter in enumerate(order) if letter not in own)
        factor = operand._taken(np.expand_dims(places, absent))
        result = factor if result is None else result * factor
        needed = {*wanted, *"".join(names[k + 1 :])}
        result = result.sum(tuple(j for j, v in enumerate(order) if v not in needed), keepdims=True)
    assert result is not None
    return result.reshape(result.shape[: len(wanted)])


def convolved(a: Expression, v: Expression) -> Expression:
    """Return the full convolution of two vectors, of which one has no variables."""
    i, j = np.indices((a.size, v.size)).reshape(2, -1)
    return bilinear(a, i, v, j, i + j, np.convolve(finite(a), finite(v)))


def _of_matrices(a: "Expression | _Numbers", b: "Expression | _Numbers") -> Expression:
    if not isinstance(b, Expression):
        result = _left_times(b.T, expression(a).T).T
    elif not isinstance(a, Expression):
        result = _left_times(a, b)
    elif a._has_variables and b._has_variables:
        if a.size != b.size or a.size != b.shape[0]:
            raise convexity.refusal("this product", a, b, function=np.matmul, advice=_ADVICE)
        return _quadratic(a, b).reshape(a.shape[:-1] + b.shape[1:])
    else:
        rows, columns = a._places.reshape(-1, 1, b.shape[0]), b._places.reshape(b.shape[0], -1).T
        targets = np.arange(len(rows) * len(columns)).repeat(b.shape[0])
        i, j = (part.ravel() for part in np.broadcast_arrays(rows, columns))
        result = bilinear(a, i, b, j, targets, a._constant @ b._constant)
    return with_origin(result, a, b)


def with_origin(
    result: Expression, a: "Expression | _Numbers", b: "Expression | _Numbers"
) -> Expression:
    """If the product of a and b turns out to be half of a quadratic form, its matrix is needed."""
    if a.shape[-1] == result.size and a.ndim + b.ndim > 2:
        on_left = isinstance(a, Expression) and a._has_variables
        vars(result)["_origin"] = (a, b) if on_left else (b, a)
    return result


def _operand(value: Operand) -> "Expression | _Numbers":
    if sp.issparse(value):
        return mx.sparse(inputs.matrix("a matrix", value)).tocoo()
    return expression(value) if holds_expressions(value) else finite(expression(value))


def _left_times(M: _Numbers, e: Expression) -> Expression:
    if isinstance(M, np.ndarray):
        i, j, weights = mx.triplets(np.atleast_2d(M))
    else:
        i, j, weights = M.row.astype(np.intp), M.col.astype(np.intp), M.data
    constant = np.asarray(M @ e._constant)
    if e.ndim == 2:
        k = e.shape[1]
        i, j = ((index[:, None] * k + np.arange(k)).ravel() for index in (i, j))
        weights = weights.repeat(k)
    return e._like(e._terms.combine(i, j, weights, constant.size), constant)


def bilinear(
    left: Expression, i: Indices, right: Expression, j: Indices, targets: Indices, constant: Dense
) -> Expression:
    """Add left[i] right[j] to each target. One side has no variables."""
    if left._has_variables:
        left, i, right, j = right, j, left, i
    count = np.size(constant)
    both = right._terms.times_parameters(j, left._terms.combine(np.arange(len(i)), i, None, len(i)))
    terms = both.moved(targets[both.rows], count)
    for own, k, other, places in ((left, i, right, j), (right, j, left, i)):
        weights = finite(other).ravel()[places]
        if (used := weights != 0.0).any():
            terms = terms.plus(own._terms.combine(targets[used], k[used], weights[used], count))
    return joint(terms, np.asarray(constant), left, right)


def _ratio(left: Expression, right: Expression) -> float | None:
    """Return the number by which `right` is a multiple of `left`, if it was built like it."""
    a, b = left._terms, right._terms
    patterns = zip((a.rows, a.columns, a.factors), (b.rows, b.columns, b.factors), strict=True)
    if left.size != right.size or not all(mx.equal(*map(_whole, pair)) for pair in patterns):
        return None
    u, v = np.append(a.values, left._constant), np.append(b.values, right._constant)
    largest = np.abs(u).argmax()
    ratio = float(v[largest] / u[largest]) if u[largest] else 0.0
    return ratio if (np.abs(ratio * u - v) <= 4.0 * EPS * np.abs(v)).all() else None


def _whole(array: Indices | None) -> Indices | None:
    return None if array is None else np.ascontiguousarray(array)


def _quadratic(left: Expression, right: Expression) -> Expression:
    """Return the inner product of two expressions with variables."""
    if (ratio := _ratio(left, right)) is not None:
        return ratio * functions.sum_squares(left)
    for half, other in ((left, right), (right, left)):
        if half._origin is not None and (ratio := _ratio(other, half._origin[0])) is not None:
            M = half._origin[1]
            if isinstance(M, Expression):
                return ratio * functions.quad_form(other.ravel(), (M + M.T) / 2.0)
            return ratio * _form(other.ravel(), inputs.matrix("the matrix", M))
    left, right = left.ravel(), right.ravel()
    if any(
        e._is_curved or (e._terms.weighted & (e._terms.columns >= 0)).any() for e in (left, right)
    ):
        raise convexity.refusal("this product", left, right, function=np.dot, advice=_ADVICE)
    # (Mx + m)'(Nx + n), where m and n may hold parameters.
    own = [e._terms.take(e._terms.columns >= 0) for e in (left, right)]
    symbols = np.union1d(own[0].columns, own[1].columns)
    M, N = (
        sp.csr_array((t.values, (t.rows, symbols.searchsorted(t.columns))), (t.count, len(symbols)))
        for t in own
    )
    m, n = (e._like(e._terms.take(e._terms.columns < 0), e._constant) for e in (left, right))
    x = joint(Terms.of_symbols(symbols), np.zeros(len(symbols)), left, right)
    return _form(x, mx.sparse(M.T @ N)) + m @ right + left._like(own[0], np.zeros(left.size)) @ n


def _form(e: Expression, M: mx.Matrix) -> Expression:
    Q = mx.symmetric_part(M)
    for sign in (1.0, -1.0):
        if of_symmetric(mx.canonical(sign * Q)).definiteness is not Definiteness.INDEFINITE:
            return sign * functions.quad_form(e, mx.canonical(sign * Q))
    raise NonConvexError(
        "this product of variables is not convex: its matrix has eigenvalues of both signs"
    )
