"""Powers and quotients, which rotated cones state. They have CVXPY's meanings."""

import numpy as np

from qpbridge.model import convexity, functions
from qpbridge.model.atoms import as_fraction, is_even_power, name_of_power
from qpbridge.model.expressions import Axes, Expression, Operand, finite, fitting, joined
from qpbridge.model.expressions import expression as _as
from qpbridge.problem import inputs
from qpbridge.problem.errors import NonConvexError, ProblemError


def quad_over_lin(expression: Operand, divisor: Operand, axis: Axes = None) -> Expression:
    """Return Σ eᵢ² / t, which also requires t >= 0.

    Args:
        expression: The entries e.
        divisor: t, affine or concave. It is a scalar, or has an entry for each sum.
        axis: The axis to sum along. By default all entries.

    Returns:
        A convex expression.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> time = model.variable("time")
        >>> model.minimize(time + qb.quad_over_lin([3, 4], time))
        >>> round(float(model.solve()[time]), 9)
        5.0
    """
    rows, shape = functions.as_rows(e := _as(expression), axis)
    t = concave(_as(divisor), "the divisor of quad_over_lin")
    t = t.reshape(()) if t.size == 1 else t
    t = t._rearranged(fitting(np.broadcast_to, t._places, shape)).reshape(-1, 1)
    if not len(t._terms.rows) and (t._constant <= 0.0).any():
        raise ProblemError("the divisor of quad_over_lin must be positive")
    if not t._has_variables and axis is None:  # which needs no cone
        return functions.sum_squares(rows) / t.reshape(())
    arguments = functions.concatenate([t, functions.monotone(rows, "squares")], axis=1)
    return arguments._apply("quotient", nonnegative=True).reshape(shape)._reduced_from(e, axis)


def sqrt(expression: Operand) -> Expression:
    """Return √e, entry by entry, which also requires e >= 0.

    Args:
        expression: The entries e, affine or concave.

    Returns:
        A concave expression of the same shape.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> effort = model.variable("effort")
        >>> model.maximize(6 * qb.sqrt(effort) - effort)
        >>> round(float(model.solve()[effort]), 9)
        9.0
    """
    return power(expression, 0.5)


def inv_pos(expression: Operand) -> Expression:
    """Return 1/e, entry by entry, which also requires e > 0.

    Args:
        expression: The entries e, affine or concave.

    Returns:
        A convex expression of the same shape.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> batch = model.variable("batch")
        >>> model.minimize(batch + 16 * qb.inv_pos(batch))
        >>> round(float(model.solve()[batch]), 9)
        4.0
    """
    return power(expression, -1.0)


def power(expression: Operand, p: float) -> Expression:
    """Return eᵖ, entry by entry. That also requires e >= 0, unless p is 0, 1, 2, 4, 8 and so on.

    Args:
        expression: The entries e. For p < 1 they may be concave, and for p > 1 convex if they are
            never negative, as `abs(x)` is.
        p: A number, which is taken as the simplest fraction that rounds to it. Each entry needs
            about one cone for each bit of that fraction: two for 3/2.

    Returns:
        An expression of the same shape. It is concave for 0 < p < 1, and otherwise convex.

    Examples:
        >>> import qpbridge as qb
        >>> model = qb.Model()
        >>> trade = model.variable("trade")
        >>> model.maximize(3 * trade - qb.power(abs(trade), 1.5))
        >>> round(float(model.solve()[trade]), 9)
        4.0
    """
    e, p = _as(expression), exponent_of(p)
    if p in (0.0, 1.0, 2.0):
        return functions.square(e) if p == 2.0 else e if p else _as(np.ones(e.shape))
    if p < 1.0:
        concave(e, f"the argument of {name_of_power(p)}")
    elif is_even_power(p):
        e = functions.monotone(e, "squares")
    elif not (convexity.is_nonnegative(e) | convexity.is_affine(e)).all():
        raise NonConvexError(
            f"the argument of {name_of_power(p)} must be affine, or convex and never negative; "
            "to keep its positive part, use qb.pos"
        )
    finite(e)
    pairs = joined(np.stack, [e.ravel(), np.full(e.size, p)], -1)
    is_concave = 0.0 < p < 1.0
    values = pairs._apply("power", nonnegative=not is_concave).reshape(e.shape)._labelled_as(e)
    return -values if is_concave else values


def raised(e: Expression, exponent: object) -> Expression:
    """Return e ** p. A whole power means what it means for numbers, so it adds no constraint."""
    p = exponent_of(exponent)
    if not p.is_integer() or p in (0.0, 1.0) or is_even_power(p):
        return power(e, p)
    if p > 0.0 and p % 2.0 == 0.0:
        return power(abs(e), p)
    if not e._has_variables:
        return 1.0 / raised(e, -p) if p < 0.0 else e * raised(e, p - 1.0)
    if p > 0.0 and convexity.is_nonnegative(e).all():
        return power(e, p)
    advice = f"qb.power(e, {p:g}) is, since it also requires e >= 0"
    raise NonConvexError(f"a power of {p:g} is not convex; {advice}")


def exponent_of(p: object) -> float:
    if isinstance(p, Expression):
        raise ProblemError("the exponent must be a number, not a variable or a parameter")
    number = inputs.number("the exponent", p)
    as_fraction(number)
    return number


def concave(e: Expression, what: str) -> Expression:
    finite(e)
    if e._is_curved and convexity.curvature(e).up.any():
        raise NonConvexError(f"{what} must be affine or concave, but {convexity.culprit(-e)}")
    return e
