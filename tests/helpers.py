"""Plain NumPy judges and loaders. Nothing here uses qpbridge's own check."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, milp

import qpbridge as qb

ROOT = Path(__file__).parents[1]
HARD_CASES = sorted((ROOT / "tests/data/hard_cases").glob("*.json"))

# The backends that take any LSQ or QP.
CONE_BACKENDS = ["clarabel", "ecos", "qoco", "scs"]
BACKENDS = sorted(
    ["active_set", "daqp", "highs", "nnls", "osqp", "piqp", "proxqp", "quadprog", *CONE_BACKENDS]
)


# `qpbridge[all]` leaves out a solver where it has no wheels. conftest.py skips its tests there.
ABSENT = {"ecos", "proxqp", "qoco"} & {info.name for info in qb.backends() if not info.installed}
BACKENDS = [name for name in BACKENDS if name not in ABSENT]


def public_data(folder):
    root = os.environ.get("QPBRIDGE_DATA")
    if not root:
        pytest.skip("set QPBRIDGE_DATA to the folder of public test problems")
    return Path(root) / folder


def hard_case(path):
    """Return the class, its arguments, and what is expected."""
    fields = json.loads(path.read_text())
    kind, expect = fields.pop("kind"), fields.pop("expect")
    del fields["note"]
    arrays = {name: np.array(value, dtype=float) for name, value in fields.items()}
    return (qb.LSQ if kind == "lsq" else qb.QP), arrays, expect


def dense(M):
    return M.toarray() if sp.issparse(M) else np.asarray(M)


def assert_same_problem(found, expected, *, storage=False, tol=0.0):
    assert type(found) is type(expected)
    assert found.maximize == expected.maximize
    objective = ("C", "d", "weights", "ridge") if type(found) is qb.LSQ else ("P", "q", "constant")
    names = (*objective, "G", "h", "h_lower", "A", "b", "lb", "ub")
    pairs = [(name, getattr(found, name), getattr(expected, name)) for name in names]
    for name in ("matrix", "offset", "sizes"):
        pairs.append((name, getattr(found.cones, name), getattr(expected.cones, name)))
    for name, own, other in pairs:
        assert (own is None) == (other is None), name
        if own is not None:
            assert np.shape(own) == np.shape(other), name
            np.testing.assert_allclose(dense(own), dense(other), rtol=tol, atol=tol, err_msg=name)
            if storage and 0 not in np.shape(own):
                assert sp.issparse(own) == sp.issparse(other), name


def gradient(problem, x):
    if not isinstance(problem, qb.LSQ):
        return problem.q if problem.P is None else problem.P @ x + problem.q
    r, W = problem.C @ x - problem.d, problem.weights
    pull = problem.ridge @ x if np.ndim(problem.ridge) == 2 else problem.ridge * x
    return problem.C.T @ (r if W is None else W * r if W.ndim == 1 else W @ r) + pull


def force(problem, answer):
    rows = problem.G.T @ answer.z + problem.A.T @ answer.y
    return rows + answer.z_box - problem.cones.matrix.T @ answer.z_cone


def support(problem, answer):
    """The multipliers times their limits; inf for a wrong sign."""
    total = problem.b @ answer.y + problem.cones.offset @ answer.z_cone
    for z, low, high in (
        (answer.z, problem.h_lower, problem.h),
        (answer.z_box, problem.lb, problem.ub),
    ):
        total += z[z > 0] @ high[z > 0] + z[z < 0] @ low[z < 0]
    return total


def outside_cones(problem, stacked):
    blocks = np.split(stacked, np.cumsum(problem.cones.sizes))[:-1]
    return max([0.0, *(np.linalg.norm(block[1:]) - block[0] for block in blocks)])


def violation(problem, x):
    Gx = problem.G @ x
    gaps = [Gx - problem.h, problem.h_lower - Gx, abs(problem.A @ x - problem.b)]
    gaps += [problem.lb - x, x - problem.ub]
    cones = outside_cones(problem, problem.cones.matrix @ x + problem.cones.offset)
    return max(np.concatenate(gaps).max(), cones)


def assert_optimal(problem, answer, tol=1e-7):
    slope = gradient(problem, answer.x)
    assert violation(problem, answer.x) <= tol
    assert outside_cones(problem, answer.z_cone) <= tol
    assert abs(slope + force(problem, answer)).max() <= tol
    assert abs(answer.x @ slope + support(problem, answer)) <= tol * max(1, abs(answer.x @ slope))


def assert_farkas(problem, proof, tol=1e-7):
    value = support(problem, proof)
    assert value < 0
    assert abs(force(problem, proof)).max() <= -tol * value
    assert outside_cones(problem, proof.z_cone) <= -tol * value


def assert_ray(problem, ray, tol=1e-7):
    assert problem.q @ ray < 0
    ray = ray / -(problem.q @ ray)
    assert abs(gradient(problem, ray) - problem.q).max() <= tol
    assert abs(problem.A @ ray).max(initial=0) <= tol
    assert outside_cones(problem, problem.cones.matrix @ ray) <= tol
    for drift, low, high in (
        (problem.G @ ray, problem.h_lower, problem.h),
        (ray, problem.lb, problem.ub),
    ):
        assert (drift[np.isfinite(high)] <= tol).all()
        assert (drift[np.isfinite(low)] >= -tol).all()


def assert_matches(case, solution, tol=1e-6):
    """Compare a solution with what was planted."""
    problem = case.problem
    assert solution.status == case.status, solution
    if case.status == "infeasible":
        assert_farkas(problem, solution.certificate, tol)
    elif case.status == "unbounded":
        assert_ray(problem, solution.certificate.ray, tol)
        assert violation(problem, solution.certificate.point) <= tol
    else:
        assert solution.objective == pytest.approx(case.objective, rel=tol, abs=tol)
        assert_optimal(problem, solution, 10 * tol)
        for name in ("x", "y", "z", "z_box", "z_cone"):
            if case.unique_x if name == "x" else case.unique_multipliers:
                expected = getattr(case.point, name)
                np.testing.assert_allclose(getattr(solution, name), expected, rtol=tol, atol=tol)


def rescaled(problem, columns, rows, equalities, cost=1.0):
    """Return the same QP or LSQ in the variables x / columns, with its rows and cost scaled."""
    changes = {
        "G": rows[:, None] * dense(problem.G) * columns,
        "h": rows * problem.h,
        "h_lower": rows * problem.h_lower,
        "A": equalities[:, None] * dense(problem.A) * columns,
        "b": equalities * problem.b,
        "lb": problem.lb / columns,
        "ub": problem.ub / columns,
    }
    if isinstance(problem, qb.LSQ):
        root = np.sqrt(cost)
        return problem.replace(C=root * dense(problem.C) * columns, d=root * problem.d, **changes)
    P = None if problem.P is None else cost * columns[:, None] * dense(problem.P) * columns
    q, constant = cost * columns * problem.q, cost * problem.constant
    return problem.replace(P=P, q=q, constant=constant, **changes)


def random_scales(problem, seed, spread=20):
    random = np.random.default_rng(seed)
    sizes = (problem.n, len(problem.h), len(problem.b))
    return [2.0 ** random.integers(-spread, spread + 1, size) for size in sizes]


def assert_irreducible(problem, members):
    """HiGHS finds the members infeasible, and feasible without any one of them."""
    blocks = {"h": problem.G, "h_lower": problem.G, "b": problem.A}
    rows, lower, upper = [], [], []
    for kind, k in members:
        rows.append(sp.csr_array(blocks.get(kind, sp.eye_array(problem.n, format="csr"))[[k]]))
        limit = getattr(problem, kind)[k]
        lower.append(-np.inf if kind in ("h", "ub") else limit)
        upper.append(np.inf if kind in ("h_lower", "lb") else limit)
    M, lower, upper = sp.vstack(rows, format="csr"), np.array(lower), np.array(upper)
    for left_out in range(-1, len(rows)):
        kept = np.arange(len(rows)) != left_out
        subset = LinearConstraint(M, np.where(kept, lower, -np.inf), np.where(kept, upper, np.inf))
        result = milp(np.zeros(problem.n), constraints=subset, bounds=(-np.inf, np.inf))
        assert result.success == (left_out >= 0), (left_out, result.message)


def cancelling_equalities(random, size):
    """Return rows that depend on each other, and an x of that size at which they sum to zero."""
    n = random.integers(3, 8)
    x = size * (1 + random.random(n))
    basis = random.standard_normal((random.integers(1, n - 1), n))
    basis -= np.outer(basis @ x, x) / (x @ x)
    return np.vstack([basis, random.standard_normal((2, len(basis))).round(1) @ basis]), x
