"""Safety and stability filters: the input nearest to a nominal one that meets a CBF or a CLF.

Each minimises ½(u − u0)'P(u − u0) and returns a checked `Solution`. `P` is a number, a diagonal or
a PD matrix, and `alpha` a number, one number for each function, or a function of one value. Up to
two limits in all are solved in closed form. Further keywords are the settings of `solve`.

For a batch, give u0 and the functions' data a leading axis. The result is then a `BatchSolution`.
"""

from collections.abc import Callable
from functools import lru_cache
from math import inf
from typing import TypeAlias, Unpack

import numpy as np

from qpbridge.kernels.data import filter_cost, filter_rows, finite_copy
from qpbridge.problem import inputs
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Status
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.inputs import Data
from qpbridge.problem.matrices import Dense, Vector
from qpbridge.problem.quadratic import QP
from qpbridge.problem.solution import Solution
from qpbridge.solving.batch import solve_batch
from qpbridge.solving.batch_solution import BatchSolution
from qpbridge.solving.config import Backend, resolve
from qpbridge.solving.settings import Settings
from qpbridge.solving.solve import solve_with

__all__ = ["cbf_filter", "clf_cbf_filter", "clf_filter"]

Gain: TypeAlias = "Data | Callable[[float], float]"
Filtered: TypeAlias = Solution | BatchSolution
_Rows: TypeAlias = tuple[Dense, Dense]  # a u <= b, with a leading axis in a batch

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
) -> Filtered:
    """Return the input nearest to u0 that keeps a barrier h >= 0, by Lfh + Lgh u >= −α(h).

    Args:
        u0: The nominal input. With a leading axis, as the barriers' data then has too, it is a
            batch.
        Lfh: The derivative of h along the drift, with an entry for each barrier.
        Lgh: Its derivative along each input, with a row for each barrier.
        h: The barriers' values.
        alpha: α, as a gain, a gain for each barrier, or a function of one value.
        P: The cost is ½(u − u0)'P(u − u0). A number, a diagonal or a matrix; by default 1.
        lb: The lower bounds of the input.
        ub: Its upper bounds.
        backend: As in `solve`.
        **settings: As in `solve`.

    Returns:
        A `Solution` whose x is the input, or for a batch a `BatchSolution`.

    Examples:
        >>> import qpbridge as qb
        >>> qb.control.cbf_filter(u0=[1.0, 0.0], Lfh=0.0, Lgh=[-2.0, 0.0], h=0.5).x
        array([0.25, 0.  ])
    """
    u0 = _nominal(u0, Lgh, h)
    rows = _rows("h", -1.0, u0, Lfh, Lgh, h, alpha)
    return _filter(u0, _metric(P, u0.shape[-1]), rows, lb, ub, "h", rows, backend, settings)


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
) -> Filtered:
    """Return the input nearest to u0 that makes V fall, by LfV + LgV u <= −α(V).

    Args:
        u0: As in `cbf_filter`.
        LfV: The derivative of the Lyapunov function V along the drift.
        LgV: Its derivative along each input.
        V: Its value.
        alpha: As in `cbf_filter`.
        P: As in `cbf_filter`.
        lb: As in `cbf_filter`.
        ub: As in `cbf_filter`.
        backend: As in `solve`.
        **settings: As in `solve`.

    Returns:
        A `Solution` whose x is the input, or for a batch a `BatchSolution`.

    Examples:
        >>> import qpbridge as qb
        >>> qb.control.clf_filter(u0=[0.0], LfV=1.0, LgV=[2.0], V=3.0).x
        array([-2.])
    """
    u0 = _nominal(u0, LgV, V)
    rows = _rows("V", 1.0, u0, LfV, LgV, V, alpha)
    return _filter(u0, _metric(P, u0.shape[-1]), rows, lb, ub, "V", rows, backend, settings)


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
) -> Filtered:
    """Meet the barriers exactly, and the Lyapunov condition up to a relaxation δ.

    Args:
        u0: As in `cbf_filter`.
        LfV: As in `clf_filter`.
        LgV: As in `clf_filter`.
        V: As in `clf_filter`.
        Lfh: As in `cbf_filter`.
        Lgh: As in `cbf_filter`.
        h: As in `cbf_filter`.
        clf_alpha: The `alpha` of V.
        cbf_alpha: The `alpha` of the barriers.
        penalty: The relaxation costs ½ penalty δ².
        P: As in `cbf_filter`.
        lb: As in `cbf_filter`.
        ub: As in `cbf_filter`.
        backend: As in `solve`.
        **settings: As in `solve`.

    Returns:
        A `Solution` or a `BatchSolution`. Its x is the input followed by δ, and its z has the
            multiplier of V first.

    Examples:
        >>> import qpbridge as qb
        >>> both = qb.control.clf_cbf_filter([0.0], 0.0, [1.0], 3.0, 0.0, [1.0], 1.0, penalty=100)
        >>> both.x.round(9)
        array([-1.,  2.])
    """
    u0, penalty = _nominal(u0, LgV, V), inputs.number("penalty", penalty)
    if penalty <= 0.0:
        raise ProblemError(f"penalty is {penalty:g}; it must be positive")
    clf = _rows("V", 1.0, u0, LfV, LgV, V, clf_alpha)
    cbf = _rows("h", -1.0, u0, Lfh, Lgh, h, cbf_alpha)
    items, n, k = u0.shape[:-1], u0.shape[-1], clf[1].shape[-1]
    limits = np.concatenate([clf[1], cbf[1]], axis=-1)
    metric, G = penalty * np.eye(n + k), np.zeros((*limits.shape, n + k))
    metric[:n, :n] = _metric(P, n)
    G[..., :k, :n], G[..., :k, n:], G[..., k:, :n] = clf[0], -np.eye(k), cbf[0]
    lb = np.append(_bound("lb", lb, n, -inf), np.full(k, -inf))
    ub = np.append(_bound("ub", ub, n, inf), np.full(k, inf))
    nominal = np.concatenate([u0, np.zeros((*items, k))], axis=-1)
    return _filter(nominal, metric, (G, limits), lb, ub, "h", cbf, backend, settings)


def _nominal(u0: Data, Lg: Data, value: Data) -> Dense:
    """Return u0 as a vector, or as a matrix for a batch."""
    if (clean := finite_copy(u0, 1)) is not None:
        return clean
    stack = inputs.stack("u0", u0, 1)
    if stack is not None and stack.ndim == 2:
        # A row or a column is one input, unless the other data has its leading axis too.
        values, slopes = inputs.real_array("h or V", value), inputs.real_array("Lgh or LgV", Lg)
        stacked = (
            values.shape[:1] == stack.shape[:1] and slopes.size == values.size * stack.shape[1]
        )
        if stacked or min(stack.shape) > 1:
            return stack
    return inputs.vector("u0", u0)


def _rows(name: str, sign: float, u0: Dense, Lf: Data, Lg: Data, value: Data, alpha: Gain) -> _Rows:
    if u0.ndim == 1 and (rows := filter_rows(len(u0), sign, Lf, Lg, value, alpha, _VANISHES)):
        return rows
    items, n = u0.shape[:-1], u0.shape[-1]
    labels = (name, f"Lf{name}", f"Lg{name}")
    if items:  # an item with NaN in it fails alone, later
        values, drift, a = map(inputs.real_array, labels, (value, Lf, Lg))
        if values.shape[:1] != items or values.ndim > 2:
            raise ProblemError(f"{name} has shape {values.shape} but u0 has {items[0]} items")
        values = values.reshape(*items, values.shape[-1] if values.ndim == 2 else 1)
    else:
        values, drift = inputs.vector(name, value), inputs.vector(labels[1], Lf)
        a = mx.dense(inputs.matrix(labels[2], Lg))
    shape = (*values.shape, n)
    a = a.reshape(shape) if a.size == values.size == 0 else a  # no functions at present
    if [size for size in a.shape if size != 1] != [size for size in shape if size != 1]:
        raise ProblemError(
            f"Lg{name} has shape {a.shape} but must have {shape}: "
            f"a row for each entry of {name}, and a column for each of u0"
        )
    if drift.size != values.size and not (items and drift.ndim == 0):
        raise inputs.mismatch(labels[1], drift.ravel(), name, (values.size,), 0)
    if callable(alpha):
        rates = [alpha(item) for item in values.ravel().tolist()]
        read = inputs.real_array if items else inputs.vector
        rate = read("alpha's result", rates).reshape(values.shape)
    else:
        gains = inputs.vector("alpha", alpha)
        if len(gains) not in (1, values.shape[-1]):
            raise inputs.mismatch("alpha", gains, name, values.shape[-1:], 0)
        rate = gains * values
    a, b = a.reshape(shape), -sign * (rate + (drift.reshape(rate.shape) if drift.ndim else drift))
    return sign * a * (np.abs(a).max(axis=-1, initial=0.0) > _VANISHES * np.abs(b))[..., None], b


@lru_cache(maxsize=16)
def _identity(n: int) -> Dense:
    return mx.frozen(np.eye(n))


def _metric(P: "Data | None", n: int) -> Dense:
    if P is None:
        return _identity(n)
    M = mx.dense(inputs.matrix("P", P))
    if min(M.shape) == 1 and M.size in (1, n):
        return _identity(n) * M.ravel()
    if M.shape != (n, n):
        raise inputs.mismatch("P", M, "u0", (n,), 0)
    return mx.dense(inputs.symmetric("P", M))


def _bound(name: str, given: "Data | None", n: int, absent: float) -> Vector:
    bound = inputs.limits(name, given, n, absent)
    if len(bound) != n:
        raise inputs.mismatch(name, bound, "u0", (n,), 0)
    return bound


def _filter(
    u0: Dense,
    P: Dense,
    rows: _Rows,
    lb: "Data | None",
    ub: "Data | None",
    name: str,
    hard: _Rows,
    backend: Backend,
    settings: Settings,
) -> Filtered:
    """Solve the QP. The rows `hard`, of the functions called `name`, have no relaxation."""
    n = len(P)
    if lb is not None or ub is not None:
        lb, ub = _bound("lb", lb, n, -inf), _bound("ub", ub, n, inf)
    if u0.ndim == 1:
        q, constant = filter_cost(P, u0)
        problem = QP(P, q, rows[0], rows[1], None, None, lb, ub, constant=constant)
        solution = solve_with(problem, resolve(backend, None, settings))
        if solution.x is None:
            _explain(solution, name, *hard)
        return solution
    shared = QP(P, None, lb=lb, ub=ub)
    batch = solve_batch(shared, backend, q=-u0 @ P, G=rows[0], h=rows[1], **settings)
    batch.objective = 0.5 * ((batch.x - u0) @ P * (batch.x - u0)).sum(axis=1)
    for index in np.flatnonzero(np.isnan(batch.objective)).tolist():
        _explain(batch[index], name, hard[0][index], hard[1][index])
    return batch


def _explain(solution: Solution, name: str, a: Dense, b: Vector) -> None:
    stuck = np.flatnonzero(~a.any(axis=1) & (b < 0.0))
    if solution.status is Status.INFEASIBLE and len(stuck):
        row = f"[{stuck[0]}]" if len(b) > 1 else ""
        solution.message = (
            f"Lg{name}{row} vanishes while its constraint is violated, so no input helps: "
            "the relative degree is above one here, and a higher-order function is needed"
        )
