"""The rules that keep a model convex, and the errors for what breaks them.

The rules are sufficient, not necessary. So an error says "not convex" only where it has found two
points whose midpoint shows that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpbridge.model.atoms import AFFINE, CONVEX, Evaluator
from qpbridge.model.expressions import Expression, finite, flatten
from qpbridge.problem.errors import NonConvexError, ProblemError
from qpbridge.problem.matrices import Dense, Mask

# The search for such points tries these sizes of x, and this many pairs for each.
SIZES, PAIRS = (1.0, 30.0, 0.03, 1e3), 12


class Curvature(NamedTuple):
    """Whether each entry has a convex term with a positive weight, and one with a negative."""

    up: Mask
    down: Mask


def curvature(e: Expression, *, parameters: bool = True) -> Curvature:
    """Take weights at the parameters' first values, or leave out the terms that have any."""
    curved = e._terms.take((e._terms.columns >= CONVEX) & (parameters | ~e._terms.weighted))
    weights = curved.values
    if parameters and curved.factors is not None and e._owner is not None:
        evaluator = Evaluator([atom for atom in e._atoms if atom.base < 0], e._owner.variables)
        symbols = evaluator.symbols(np.zeros(e._owner.variables), e._owner.defaults)
        weights = evaluator.compact(curved).coefficients(symbols)
    rows = curved.rows
    if (weights < 0.0).any() and (weights > 0.0).any():  # an atom may cancel against itself
        pairs, which = np.unique([rows, curved.columns], axis=1, return_inverse=True)
        rows, weights = pairs[0], np.bincount(which.ravel(), weights).astype(float)
    return Curvature(*(np.bincount(rows[s * weights > 0.0], minlength=e.size) > 0 for s in (1, -1)))


def describe(e: Expression) -> str:
    up, down = (side.any() for side in curvature(e))
    return ("affine", "convex", "concave", "mixed")[up + 2 * down]


def is_affine(e: Expression) -> Mask:
    return np.asarray(np.bincount(e._terms.rows[e._terms.columns >= CONVEX], None, e.size) == 0)


def culprit(e: Expression) -> str:
    """Name a term that keeps an expression from being convex, or else from being affine."""
    terms = e._terms.take(e._terms.columns >= CONVEX)
    symbol = terms.columns[terms.values.argmin()]
    atom = next(a for a in e._atoms if 0 <= symbol - a.base - a.number < a.size)
    return f"it has {atom.name}, which is {'concave' if atom.is_negated else 'convex'}"


def is_nonnegative(e: Expression) -> Mask:
    """Find the entries that are a sum of atoms which are never negative, and such a constant."""
    terms, known = e._terms, [atom.symbols for atom in e._atoms if atom.nonnegative]
    safe = np.isin(terms.columns, np.concatenate([[0.5], *known])) & (terms.values > 0.0)
    doubts = np.bincount(terms.rows[(~safe | terms.weighted) & (terms.values != 0.0)], None, e.size)
    return np.asarray((doubts == 0) & (e._constant.ravel() >= 0.0))


def require_one_curvature(total: Expression) -> None:
    weights = total._terms.values[total._terms.columns >= CONVEX]
    if len(weights) and weights.min() < 0.0 < weights.max():
        up, down = curvature(total, parameters=False)
        if (up & down).any():
            raise refusal(
                "a difference of convex terms", total.ravel()[up & down], advice=culprit(total)
            )


def require_convex(e: Expression, what: str, concave: str) -> None:
    """`concave` is the message for an entry that is."""
    up, down = curvature(e)
    if (down & ~up).any():
        raise NonConvexError(f"{concave}; {culprit(e)}")
    if down.any():
        raise refusal(f"{what} has a difference of convex terms, which", e.ravel()[down])


def require_convex_set(difference: Expression, relation: str) -> None:
    message = "a convex term can only be bounded from above, and a concave one from below"
    if relation == "==":
        raise NonConvexError(f"{message}; {culprit(difference)}")
    require_convex(difference, "the constraint", message)
    if any(atom.kind not in ("max", *AFFINE) and atom.base > 0 for atom in difference._atoms):
        finite(difference)


def refusal(
    what: str,
    *operands: Expression,
    function: Callable[..., Dense] = np.positive,
    advice: str = "",
) -> ProblemError:
    """Return the error for a function of some operands that the rules do not cover."""
    whole = flatten(operands)
    assert whole._owner is not None
    n, defaults, random = whole._owner.variables, whole._owner.defaults, np.random.default_rng(0)
    advice = f"; {advice}" if advice else ""
    for size in np.repeat(SIZES, PAIRS):
        middle = size * random.standard_normal(n) * (random.random(n) < random.random() + 0.3)
        step = size * random.standard_normal(n) * random.random() ** 2
        with np.errstate(all="ignore"):
            low, left, right = (
                function(*(operand._at(x, defaults) for operand in operands))
                for x in (middle, middle - step, middle + step)
            )
            if (2.0 * low - left - right > 1e-9 * (abs(left) + abs(right))).any():
                return NonConvexError(f"{what} is not convex{advice}")
    return ProblemError(f"{what} is beyond what a Model can state{advice}")
