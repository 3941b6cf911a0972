"""Norms of any order, geometric means and sums of the largest entries, with CVXPY's meanings."""

from math import inf

import numpy as np

from qpbridge.model import convexity, functions, powers
from qpbridge.model.atoms import as_fraction
from qpbridge.model.expressions import Axes, Expression, Operand, finite
from qpbridge.model.expressions import expression as _as
from qpbridge.problem import inputs
from qpbridge.problem.errors import NonConvexError, ProblemError


def norm(expression: Operand, p: float | str = 2, axis: Axes = None) -> Expression:
    """Return (Σ |eᵢ|ᵖ)^(1/p).

    Args:
        expression: The entries e. Of a matrix without an `axis`, p = 1 gives the largest sum of a
            column's magnitudes, and "inf" that of a row's.
        p: A number of at least 1, "inf", or "fro" for √Σ eᵢ² of all entries.
        axis: The axis to sum along.

    Returns:
        A convex expression.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> x = model.variable("x", 8)
        >>> model.add(qb.norm(x, 3) <= 2)
        >>> model.maximize(x.sum())
        >>> round(model.solve().objective, 6)
        8.0
    """
    e, word = _as(expression), p.lower() if isinstance(p, str) else ""
    if word == "fro":
        return functions.norm2(e, axis)
    if word not in ("", "inf"):
        raise ProblemError(f'the order of a norm must be a number, "inf" or "fro", not {p!r}')
    order = inf if word or (isinstance(p, float) and p == inf) else powers.exponent_of(p)
    if order < 1.0:
        raise NonConvexError(f"a norm of order {order:g} is not convex; p must be at least 1")
    if axis is None and e.ndim == 2 and not (order == 2.0 and 1 in e.shape):
        if order in (1.0, inf):
            return functions.norm1(e, int(order == inf)).max()
        raise ProblemError(
            f"second-order cones cannot state the {order:g}-norm of a matrix. For the norm of all "
            "its entries, pass e.ravel(); for that of each row, axis=1"
        )
    plain = {1.0: functions.norm1, 2.0: functions.norm2, inf: functions.norm_inf}
    if order in plain or not e.size:
        return plain.get(order, functions.norm2)(e, axis)
    as_fraction(1.0 / order)
    rows, shape = functions.as_rows(e, axis)
    values = _with_first(order, functions.monotone(rows, "abs"))._apply("norm", nonnegative=True)
    return values.reshape(shape)._reduced_from(e, axis)


def sum_largest(expression: Operand, k: float, axis: Axes = None) -> Expression:
    """Return the sum of the k largest entries.

    Args:
        expression: The entries, affine or convex.
        k: A positive number. Its fractional part counts that share of the next entry.
        axis: The axis to sum along. By default all entries.

    Returns:
        A convex expression.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> x = model.variable("x", 3)
        >>> model.add(x >= [1, 5, 3])
        >>> model.minimize(qb.sum_largest(x, 2))
        >>> round(model.solve().objective, 9)
        8.0
    """
    e, count = _as(expression), inputs.number("k", k)
    if count <= 0.0:
        raise ProblemError(f"k must be positive, not {count:g}")
    rows, shape = functions.as_rows(e, axis)
    finite(rows)
    if rows._is_curved and convexity.curvature(rows).down.any():
        raise NonConvexError(f"sum_largest takes no concave terms, but {convexity.culprit(rows)}")
    if count >= rows.shape[1]:
        return e.sum(axis)
    nonnegative = bool(convexity.is_nonnegative(rows).all())
    values = _with_first(count, rows)._apply("sum_largest", nonnegative=nonnegative)
    return values.reshape(shape)._reduced_from(e, axis)


def geo_mean(expression: Operand, p: "inputs.Data | None" = None) -> Expression:
    """Return (Π eᵢ^pᵢ)^(1/Σp), which also requires e >= 0.

    Args:
        expression: The entries e, affine or concave.
        p: A weight for each, which is not negative. By default 1.

    Returns:
        A concave scalar.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> sides = model.variable("sides", 3)
        >>> model.add([1, 2, 4] @ sides <= 12)
        >>> model.maximize(qb.geo_mean(sides))
        >>> model.solve()[sides].round(6)
        array([4., 2., 1.])
    """
    e = powers.concave(_as(expression), "the argument of geo_mean").ravel()
    weights = np.ones(e.size) if p is None else inputs.real_array("p", p).ravel()
    if len(weights) != e.size:
        raise ProblemError(f"p has {len(weights)} entries but the expression has {e.size}")
    if not (np.isfinite(weights).all() and (weights >= 0.0).all() and weights.any()):
        raise ProblemError("geo_mean needs finite weights that are not negative, and not all zero")
    used = np.flatnonzero(weights)
    used = used.repeat(2) if len(used) == 1 else used  # a cone takes two
    row = functions.concatenate([e[used], weights[used] / weights.max()]).reshape(1, -1)
    return -row._apply("geo_mean").reshape(())


def _with_first(number: float, rows: Expression) -> Expression:
    return functions.concatenate([np.full((len(rows), 1), number), rows], axis=1)
