"""Judging answers with plain NumPy, and calling solvers without qpbridge in between."""

import csv
import warnings
from multiprocessing import TimeoutError, get_context
from time import perf_counter
from types import SimpleNamespace

import numpy as np
import qpsolvers
import scipy.sparse as sp

import qpbridge as qb
from timing import public_data


def maros_meszaros():
    """Yield each problem's name, the problem and its published value."""
    folder = public_data("maros_meszaros")
    with (folder / "optimal_values.csv").open() as file:
        published = {row["name"]: float(row["objective"]) for row in csv.DictReader(file)}
    for path in sorted(folder.glob("*.mat")):
        yield path.stem, qb.read(path), published[path.stem]


def residual(p, answer, precision=np.longdouble):
    """Return the largest of the absolute primal, dual and gap residuals of a QP.

    In float64, a gap of 1e-9 is lost in the rounding of an objective of 1e7. On x86-64, long double
    has three digits more.
    """
    if answer.x is None:
        return np.inf
    x, y, z, z_box = (
        np.array(getattr(answer, name), precision) for name in ("x", "y", "z", "z_box")
    )
    Gx, Px = p.G @ x, p.P @ x
    primal = [Gx - p.h, p.h_lower - Gx, abs(p.A @ x - p.b), x - p.ub, p.lb - x]
    dual = Px + p.q + p.G.T @ z + p.A.T @ y + z_box
    gap = x @ Px + p.q @ x + p.b @ y
    for w, lower, upper in ((z, p.h_lower, p.h), (z_box, p.lb, p.ub)):
        limit = np.where(w > 0, upper, lower)
        gap += w[np.isfinite(limit)] @ limit[np.isfinite(limit)]
        dual = np.append(dual, w[np.isinf(limit)])
    worst = np.max([np.concatenate(primal).max(), abs(dual).max(), abs(gap)])
    return float(np.nan_to_num(worst, nan=np.inf))


def matches(p, x, value):
    found = np.inf if x is None else 0.5 * x @ (p.P @ x) + p.q @ x + p.constant
    return abs(found - value) <= 1e-5 * max(1, abs(value))


def peer_settings(solver, tolerance, seconds):
    """Ask a solver for an absolute tolerance, as the qpbenchmark suite does."""
    limit = {} if solver == "piqp" else {"time_limit": seconds}
    if tolerance is None:
        return limit
    absolute = {
        "piqp": {"eps_abs": 1, "eps_rel": 0, "eps_duality_gap_abs": 1, "eps_duality_gap_rel": 0},
        "clarabel": {"tol_feas": 1, "tol_gap_abs": 1, "tol_gap_rel": 0},
        "osqp": {"eps_abs": 1, "eps_rel": 0},
    }
    return limit | {name: factor * tolerance for name, factor in absolute[solver].items()}


def directly(p, solver, dense=False, **settings):
    """Solve a QP through qpsolvers. Return the answer in our signs, its claim, and the seconds."""
    upper, lower = np.flatnonzero(np.isfinite(p.h)), np.flatnonzero(np.isfinite(p.h_lower))
    G = sp.vstack([sp.csr_array(p.G)[upper], -sp.csr_array(p.G)[lower]])
    h = np.append(p.h[upper], -p.h_lower[lower])

    def store(M):
        return sp.csc_matrix(M).toarray() if dense else sp.csc_matrix(M, copy=True)

    rows = (store(G), h) if len(h) else (None, None)
    equalities = (store(p.A), p.b.copy()) if len(p.b) else (None, None)
    bounds = [bound.copy() if np.isfinite(bound).any() else None for bound in (p.lb, p.ub)]
    problem = qpsolvers.Problem(store(p.P), p.q.copy(), *rows, *equalities, *bounds)
    answer = SimpleNamespace(
        x=None, y=np.zeros(len(p.b)), z=np.zeros(len(p.h)), z_box=np.zeros(p.n)
    )
    began = perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            found = qpsolvers.solve_problem(problem, solver, **settings)
    except (qpsolvers.QPError, ValueError):
        return answer, False, perf_counter() - began
    seconds = perf_counter() - began
    if found.found:
        answer.x = found.x
        if len(p.b):
            answer.y = found.y
        if len(h):
            answer.z[upper] += found.z[: len(upper)]
            answer.z[lower] -= found.z[len(upper) :]
        if found.z_box is not None and len(found.z_box):
            answer.z_box = found.z_box
    return answer, bool(found.found), seconds


def within(seconds, problem, solver, **settings):
    """Like `directly`. PIQP has no time limit, so large problems get a process to stop."""
    if solver != "piqp" or problem.n < 10_000:
        return directly(problem, solver, **settings)
    with get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(directly, (problem, solver), settings).get(seconds)
        except TimeoutError:
            return SimpleNamespace(x=None), False, seconds
