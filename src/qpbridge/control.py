"""Safety and stability filters: the input nearest to a nominal one that meets a CBF or a CLF.

Each minimises ½(u − u0)'P(u − u0) and returns a checked `Solution`. `P` is a number, a diagonal or
a PD matrix, and `alpha` a number, one number for each function, or a function of one value. Up to
two limits in all are solved in closed form. Further keywords are the settings of `solve`.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple, TypeAlias, Unpack

import numpy as np

from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Status
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.inputs import Data
from qpbridge.problem.matrices import Dense, Vector
from qpbridge.problem.quadratic import QP
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Backend
from qpbridge.solving.settings import Settings
from qpbridge.solving.solve import solve

__all__ = ["cbf_filter", "clf_cbf_filter", "clf_filter"]

Gain: TypeAlias = "Data | Callable[[float], float]"

# A derivative along the input below this share of its row's limit is rounding, such as cos(π/2).
# Dividing by it would ask for an input of 1e14.
_VANISHES = 1e-14


def cbf_filter(
    u0: Data,
    Lfh: Data,
    Lgh: Data,
    h: Data,
    alpha: Gain = 1.0,
    *,
    P: "Data | None" = None,
    lb: "Data | None" = None,
    ub: "Data | None" = None,
    backend: Backend = None,
    **settings: Unpack[Settings],
) -> Solution:
    """Keep h >= 0, by Lfh + Lgh u >= −alpha(h). Several barriers stack as rows of Lgh."""
    u0 = inputs.vector("u0", u0)
    rows = _rows("h", -1.0, len(u0), Lfh, Lgh, h, alpha)
    return _filter(u0, _metric(P, len(u0)), rows.a, rows.b, lb, ub, rows, backend, settings)


def clf_filter(
    u0: Data,
    LfV: Data,
    LgV: Data,
    V: Data,
    alpha: Gain = 1.0,
    *,
    P: "Data | None" = None,
    lb: "Data | None" = None,
    ub: "Data | None" = None,
    backend: Backend = None,
    **settings: Unpack[Settings],
) -> Solution:
    """Make V fall, by LfV + LgV u <= −alpha(V)."""
    u0 = inputs.vector("u0", u0)
    rows = _rows("V", 1.0, len(u0), LfV, LgV, V, alpha)
    return _filter(u0, _metric(P, len(u0)), rows.a, rows.b, lb, ub, rows, backend, settings)


def clf_cbf_filter(
    u0: Data,
    LfV: Data,
    LgV: Data,
    V: Data,
    Lfh: Data,
    Lgh: Data,
    h: Data,
    *,
    clf_alpha: Gain = 1.0,
    cbf_alpha: Gain = 1.0,
    penalty: float,
    P: "Data | None" = None,
    lb: "Data | None" = None,
    ub: "Data | None" = None,
    backend: Backend = None,
    **settings: Unpack[Settings],
) -> Solution:
    """Meet the barriers, and the CLF up to a relaxation δ that costs ½ penalty δ².

    `x` is the input followed by δ, and `z` has the CLF's multiplier first.
    """
    u0, penalty = inputs.vector("u0", u0), inputs.number("penalty", penalty)
    if penalty <= 0.0:
        raise ProblemError(f"penalty is {penalty:g}; it must be positive")
    n = len(u0)
    clf, cbf = (
        _rows("V", 1.0, n, LfV, LgV, V, clf_alpha),
        _rows("h", -1.0, n, Lfh, Lgh, h, cbf_alpha),
    )
    k = len(clf.b)
    metric, G = penalty * np.eye(n + k), np.zeros((k + len(cbf.b), n + k))
    metric[:n, :n] = _metric(P, n)
    G[:k, :n], G[:k, n:], G[k:, :n] = clf.a, -np.eye(k), cbf.a
    lb, ub = (
        np.append(_sized(name, inputs.limits(name, bound, n, absent), n), np.full(k, absent))
        for name, bound, absent in (("lb", lb, -inf), ("ub", ub, inf))
    )
    nominal, limits = np.append(u0, np.zeros(k)), np.concatenate([clf.b, cbf.b])
    return _filter(nominal, metric, G, limits, lb, ub, cbf, backend, settings)


class _Rows(NamedTuple):
    """a u <= b, for the functions called `name`."""

    name: str
    a: Dense
    b: Vector


def _rows(name: str, sign: float, n: int, Lf: Data, Lg: Data, value: Data, alpha: Gain) -> _Rows:
    drift, values = inputs.vector(f"Lf{name}", Lf), inputs.vector(name, value)
    a = mx.dense(inputs.matrix(f"Lg{name}", Lg))
    k = len(values)
    if a.shape != (k, n):
        if a.size != k * n or min(k, n) > 1:
            raise ProblemError(
                f"Lg{name} has shape {a.shape} but must have ({k}, {n}): "
                f"a row for each entry of {name}, and a column for each of u0"
            )
        a = a.reshape(k, n)
    if len(drift) != k:
        raise inputs.mismatch(f"Lf{name}", drift, name, values.shape, 0)
    if callable(alpha):
        rates = inputs.vector("alpha's result", [alpha(item) for item in values.tolist()])
    else:
        gains = inputs.vector("alpha", alpha)
        if len(gains) not in (1, k):
            raise inputs.mismatch("alpha", gains, name, values.shape, 0)
        rates = gains * values
    b = -sign * (drift + rates)
    return _Rows(name, sign * a * (mx.row_max(a) > _VANISHES * np.abs(b))[:, None], b)


def _metric(P: "Data | None", n: int) -> Dense:
    if P is None:
        return np.eye(n)
    M = mx.dense(inputs.matrix("P", P))
    if min(M.shape) == 1 and M.size in (1, n):
        return np.eye(n) * M.ravel()
    if M.shape != (n, n):
        raise inputs.mismatch("P", M, "u0", (n,), 0)
    return mx.dense(inputs.symmetric("P", M))


def _sized(name: str, bound: Vector, n: int) -> Vector:
    if len(bound) != n:
        raise inputs.mismatch(name, bound, "u0", (n,), 0)
    return bound


def _filter(
    u0: Vector,
    P: Dense,
    G: Dense,
    h: Vector,
    lb: "Data | None",
    ub: "Data | None",
    hard: _Rows,
    backend: Backend,
    settings: Settings,
) -> Solution:
    n = len(u0)
    lb, ub = (
        _sized("lb", inputs.limits("lb", lb, n, -inf), n),
        _sized("ub", inputs.limits("ub", ub, n, inf), n),
    )
    solution = solve(QP(P, -(P @ u0), G, h, lb=lb, ub=ub), backend, **settings)
    if solution.x is not None:
        change = solution.x - u0
        solution.objective = 0.5 * float(change @ P @ change)
    elif solution.status is Status.INFEASIBLE:
        for k in np.flatnonzero(~hard.a.any(axis=1) & (hard.b < 0.0))[:1]:
            row = f"[{k}]" if len(hard.b) > 1 else ""
            solution.message = (
                f"Lg{hard.name}{row} vanishes while its constraint is violated, so no input helps: "
                "the relative degree is above one here, and a higher-order function is needed"
            )
    return solution
