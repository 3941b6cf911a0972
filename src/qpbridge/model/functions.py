"""The nonlinear functions of the modelling layer."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod

import numpy as np

from qpbridge.model import convexity
from qpbridge.model.atoms import CONVEX, VALUE, Kind
from qpbridge.model.expressions import (
    Axes,
    Expression,
    Operand,
    common_shape,
    expression,
    finite,
    fitting,
    flatten,
    holds_expressions,
    joined,
)
from qpbridge.problem import inputs
from qpbridge.problem.curvature import require_convex
from qpbridge.problem.errors import NonConvexError, ProblemError
from qpbridge.problem.matrices import Matrix
from qpbridge.problem.roots import square_root
from qpbridge.size_rules import REMEMBERED_UP_TO


def sum_squares(expression: Operand, weights: "Operand | None" = None) -> Expression:
    """Return Σ wᵢeᵢ², without a factor of ½.

    Args:
        expression: The entries e.
        weights: w, which broadcasts against e. By default 1.

    Returns:
        A convex scalar.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> x = model.variable("x")
        >>> model.minimize(qb.sum_squares(x - [0, 4], weights=[3, 1]))
        >>> round(float(model.solve()[x]), 9)
        1.0
    """
    e = _as(expression)
    if weights is None:
        return _reduced("squares", e, None)
    factors = e._meet(weights)
    if len(factors._terms.rows):
        return (factors * e**2).sum()
    if (factors._constant < 0.0).any():
        raise NonConvexError("the weights of sum_squares must not be negative")
    return _reduced("squares", e * np.sqrt(factors._constant), None)


def quad_form(expression: Operand, Q: Operand) -> Expression:
    """Return e'Qe.

    Args:
        expression: A vector e.
        Q: A positive semidefinite matrix, or a parameter.

    Returns:
        A convex scalar.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> w = model.variable("w", 2)
        >>> model.add(w.sum() == 1)
        >>> model.minimize(qb.quad_form(w, [[1, 0], [0, 3]]))
        >>> model.solve()[w].round(9)
        array([0.75, 0.25])
    """
    e = _as(expression)
    e._note(Q, own=0, theirs=0)
    M = _as(Q) if holds_expressions(Q) else inputs.symmetric("Q", inputs.matrix("Q", Q))
    if e.ndim > 1 or M.shape != (e.size, e.size):
        raise ProblemError(f"Q has shape {M.shape} but the expression has shape {e.shape}")
    root: Operand
    if isinstance(M, Expression):
        if M._has_variables:
            raise ProblemError("Q may hold parameters, but no variables")
        root = M._apply("root").reshape(M.shape)
        root._at(np.empty(0), np.empty(0) if M._owner is None else M._owner.defaults)  # is it PSD?
    elif isinstance(M, np.ndarray) and M.size <= REMEMBERED_UP_TO:
        root = _remembered_root(M.tobytes(), len(M))
    else:
        root = _root(M)
    return _reduced("squares", e.ravel().__rmatmul__(root), None)


def norm1(expression: Operand, axis: Axes = None) -> Expression:
    """Return Σ |eᵢ|.

    Args:
        expression: The entries e.
        axis: The axis to sum along. By default all entries.

    Returns:
        A convex expression.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> x = model.variable("x")
        >>> model.minimize(qb.norm1(x - [1, 2, 9]))  # the median
        >>> round(float(model.solve()[x]), 9)
        2.0
    """
    return magnitude(_as(expression)).sum(axis)


def norm2(expression: Operand, axis: Axes = None) -> Expression:
    """Return √Σ eᵢ².

    Args:
        expression: The entries e.
        axis: The axis to sum along. By default all entries.

    Returns:
        A convex expression.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> x = model.variable("x", 2)
        >>> model.add(qb.norm2(x) <= 5)
        >>> model.maximize(3 * x[0] + 4 * x[1])
        >>> model.solve()[x].round(9)
        array([3., 4.])
    """
    return _reduced("norm2", _as(expression), axis)


def norm_inf(expression: Operand, axis: Axes = None) -> Expression:
    """Return max |eᵢ|.

    Args:
        expression: The entries e.
        axis: The axis to take the maximum along. By default all entries.

    Returns:
        A convex expression.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> x = model.variable("x")
        >>> model.minimize(qb.norm_inf(x - [1, 2, 9]))  # the middle of the range
        >>> round(float(model.solve()[x]), 9)
        5.0
    """
    rows, shape = as_rows(e := _as(expression), axis)
    sides = concatenate(_sides(rows) if rows.shape[1] else [np.zeros((len(rows), 1))], axis=1)
    return sides._apply("max", nonnegative=True).reshape(shape)._reduced_from(e, axis)


def maximum(*expressions: Operand) -> Expression:
    """Return the maximum, entry by entry.

    Args:
        *expressions: Convex expressions or numbers, which broadcast against each other.

    Returns:
        A convex expression.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> x = model.variable("x")
        >>> model.minimize(qb.maximum(x, 6 - 2 * x))
        >>> round(float(model.solve()[x]), 9)
        2.0
    """
    if len(expressions) < 2:
        raise ProblemError("maximum compares two or more arrays; for the largest entry, use .max()")
    parts = [_as(item) for item in expressions]
    for item in expressions:
        flatten(parts)._note(item, own=-1, theirs=-1)
    shape = common_shape(*parts)
    stacked = joined(np.stack, [part._broadcast(shape) for part in parts], -1)
    return largest(stacked, -1)._labelled_as(*parts)


def pos(expression: Operand) -> Expression:
    """Return max(e, 0), entry by entry.

    Args:
        expression: The entries e.

    Returns:
        A convex expression of the same shape.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> stock = model.variable("stock")
        >>> model.minimize(stock + 3 * qb.pos(10 - stock))  # a shortage costs 3 a unit
        >>> round(float(model.solve()[stock]), 9)
        10.0
    """
    return maximum(expression, 0.0)


def huber(expression: Operand, M: Operand = 1.0) -> Expression:
    """Return e² where |e| <= M, and 2M|e| − M² beyond, entry by entry.

    Args:
        expression: The entries e.
        M: Where the cost turns from quadratic to linear.

    Returns:
        A convex expression of the same shape.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> x = model.variable("x")
        >>> model.minimize(qb.huber(x - [1, 1, 100]).sum())  # the outlier pulls only so hard
        >>> round(float(model.solve()[x]), 9)
        1.5
    """
    e = monotone(_as(expression), "huber")
    edge = e._meet(M)
    if edge._has_variables or not (len(edge._terms.rows) or (finite(edge) >= 0.0).all()):
        raise ProblemError("M must be a number or a parameter, and not negative")
    shape = common_shape(e, edge)
    pairs = joined(np.stack, [e._broadcast(shape), edge._broadcast(shape)], -1).reshape(-1, 2)
    # It is the least of (e − s)² + 2M|s|, which s attains as the excess of e beyond ±M.
    excess = pairs._apply("excess")
    inner = (pairs[:, 0] - excess).reshape(-1, 1)._apply("squares", nonnegative=True)
    return (inner + 2.0 * pairs[:, 1] * magnitude(excess)).reshape(shape)._labelled_as(e, edge)


def concatenate(parts: Sequence[Operand], axis: int = 0) -> Expression:
    """Join expressions and numbers, as `numpy.concatenate` does.

    Args:
        parts: The arrays to join.
        axis: The axis to join them along.

    Returns:
        An expression.

    Examples:
        >>> import qpbridge as qb
        >>> x = qb.Model().variable("x", 2)
        >>> qb.concatenate([x, [1, 2, 3]]).shape
        (5,)
    """
    return joined(np.concatenate, parts, axis)


def largest(e: Expression, axis: Axes) -> Expression:
    rows, shape = as_rows(e, axis)
    if not rows.shape[1]:
        raise ProblemError("an empty array has no largest entry")
    if (rows._constant == np.inf).any() or (rows._constant == -np.inf).all(axis=1).any():
        finite(rows)
    if rows._is_curved and convexity.curvature(rows).down.any():
        raise convexity.refusal("the maximum of concave terms", rows, function=VALUE["max"])
    nonnegative = convexity.is_nonnegative(rows).reshape(rows.shape).any(axis=1).all()
    return rows._apply("max", nonnegative=bool(nonnegative)).reshape(shape)._reduced_from(e, axis)


def magnitude(e: Expression) -> Expression:
    sides = concatenate(_sides(e.reshape(-1, 1)), axis=1)
    return sides._apply("max", nonnegative=True).reshape(e.shape)._labelled_as(e)


def square(e: Expression) -> Expression:
    if not _is_norms(e):
        return _reduced("squares", e, ())
    (atom,), terms = e._atoms, e._terms
    rows = Expression(atom.terms, atom.constant, e._owner, atom.inner)
    squares = rows._apply("squares", nonnegative=True)  # which needs no cone
    return (
        (squares[terms.columns - atom.symbols[0]] * terms.values**2)
        .reshape(e.shape)
        ._labelled_as(e)
    )


def reciprocal(e: Expression) -> Expression:
    if e._has_variables or not (len(e._terms.rows) or e._constant.all()):
        message = "an expression can be divided by nonzero numbers and parameters only"
        if e._has_variables:
            message += "; for a positive variable, use qb.inv_pos or qb.quad_over_lin"
        raise ProblemError(message)
    return e.reshape(-1, 1)._apply("reciprocal").reshape(e.shape)._labelled_as(e)


_as = expression  # the public functions call their argument by that name


def _is_norms(e: Expression) -> bool:
    """Say whether each entry is a number times a value of one `norm2`."""
    terms = e._terms
    return (
        [atom.kind for atom in e._atoms] == ["norm2"]
        and terms.factors is None
        and not e._constant.any()
        and np.array_equal(terms.rows, np.arange(e.size))
        and bool(e.size and (terms.columns >= CONVEX).all())
    )


def as_rows(e: Expression, axis: Axes) -> tuple[Expression, tuple[int, ...]]:
    """Return a row for each result of a reduction, and the shape of those results."""
    if axis is None:
        return e.reshape(1, e.size), ()
    fitting(np.zeros((1,) * e.ndim).sum, axis)  # which refuses a wrong axis
    reduced = [k % e.ndim for k in np.atleast_1d(axis).tolist() if e.ndim]
    kept = [k for k in range(e.ndim) if k not in reduced]
    shape = tuple(e.shape[k] for k in kept)
    places = e._places.transpose([*kept, *reduced])
    return e._rearranged(places.reshape(prod(shape), prod(e.shape[k] for k in reduced))), shape


def _reduced(kind: Kind, e: Expression, axis: Axes) -> Expression:
    rows, shape = as_rows(e, axis)
    return monotone(rows, kind)._apply(kind, nonnegative=True).reshape(shape)._reduced_from(e, axis)


def monotone(e: Expression, kind: str) -> Expression:
    """Return an argument for a function of magnitudes, in which each curved entry is convex.

    The function must then grow with that entry, so the entry must never be negative.
    """
    finite(e)
    if not e._is_curved:
        return e
    affine = convexity.is_affine(e)
    flipped = e * np.where(convexity.is_nonnegative(-e) & ~affine, -1.0, 1.0).reshape(e.shape)
    if not (affine | convexity.is_nonnegative(flipped)).all():
        raise convexity.refusal(
            "the magnitude or square of a nonlinear term that can change its sign",
            e.reshape(-1, 1),
            function=VALUE["squares"] if kind == "squares" else np.abs,
            advice="to keep its positive part, use qb.pos",
        )
    return flipped


def _sides(rows: Expression) -> list[Operand]:
    """Return two matrices whose larger entry is the magnitude of each of `rows`."""
    rows = monotone(rows, "abs")
    if not rows._is_curved:
        return [rows, -rows]
    other = -rows * convexity.is_affine(rows).reshape(rows.shape)
    return [rows, other._like(other._terms.take(other._terms.values != 0.0), other._constant)]


def _root(Q: Matrix) -> Matrix:
    require_convex("Q", Q)
    return square_root(Q)


@lru_cache(maxsize=32)
def _remembered_root(entries: bytes, order: int) -> Matrix:
    return _root(np.frombuffer(entries).reshape(order, order))
