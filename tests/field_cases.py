"""Small problems of kinds that users have reported, and a judge in exact arithmetic."""

import json
from fractions import Fraction

import numpy as np
import scipy.sparse as sp

import qpbridge as qb
from helpers import ROOT, dense

FIELD_CASES = sorted((ROOT / "tests/data/field_cases").glob("*.json"))
DECLINED = ("inaccurate", "limit", "failed")
NEIGHBOURS = 11_000

exact = np.vectorize(Fraction, otypes=[object])


def field_case(path):
    """Return the problem, and what is expected."""
    fields = json.loads(path.read_text())
    kind, expect, cones, _ = (
        fields.pop(name, None) for name in ("kind", "expect", "cones", "note")
    )
    arrays = {name: np.array(value, dtype=float) for name, value in fields.items()}
    if kind == "socp":
        return qb.SOCP(cones=[qb.Cone(**cone) for cone in cones], **arrays), expect
    return qb.LSQ(**arrays) if kind == "lsq" else qb.QP(**{"P": None} | arrays), expect


def exact_objective(problem, x):
    x = exact(x)
    if isinstance(problem, qb.LSQ):
        r = exact(dense(problem.C)) @ x - exact(problem.d)
        return float(r @ r / 2)
    curved = 0 if problem.P is None else x @ exact(dense(problem.P)) @ x / 2
    return float(curved + exact(problem.q) @ x + Fraction(problem.constant))


def verdict(problem, solution, expect):
    """Return "right", "declined" or "false"."""
    if solution.status in DECLINED:
        return "right" if expect.get("may_decline") and solution.message else "declined"
    right = solution.status == expect["status"]
    if right and "x" in expect:
        right = abs(solution.x - expect["x"]).max() <= expect["x_within"]
    if right and "objective" in expect:
        values = np.array([exact_objective(problem, solution.x), solution.objective])
        right = abs(values - expect["objective"]).max() <= expect["objective_within"]
    return "right" if right else "false"


def tied(problem, limit):
    """Add a chain of variables, and a row x[0] + x[-1] ≥ −limit that ties it to the problem."""
    whole = beside(problem, 0.5)
    row = sp.csr_array(([-1.0, -1.0], ([0, 0], [0, whole.n - 1])), shape=(1, whole.n))
    return whole.replace(
        G=sp.vstack([whole.G, row]),
        h=np.append(whole.h, limit),
        h_lower=np.append(whole.h_lower, -np.inf),
    )


def beside(problem, coupling=0.0):
    """Add variables whose minimiser is 1. A `coupling` makes one chain of them."""
    n, target = problem.n, np.ones(NEIGHBOURS)
    root = sp.diags_array([target, -coupling * target[1:]], offsets=[0, 1])

    def wide(M):
        return sp.hstack([sp.csr_array(M), sp.csr_array((M.shape[0], NEIGHBOURS))])

    more = {"G": wide(problem.G), "A": wide(problem.A)}
    more |= {"lb": np.append(problem.lb, 0 * target), "ub": np.append(problem.ub, 2 * target)}
    if isinstance(problem, qb.LSQ):
        C, d = sp.block_diag([problem.C, root]), np.append(problem.d, root @ target)
        return problem.replace(C=C, d=d, **more)
    if len(problem.cones):
        more["cones"] = qb.Cones(
            wide(problem.cones.matrix), problem.cones.offset, problem.cones.sizes
        )
    P = sp.block_diag([sp.csr_array((n, n)) if problem.P is None else problem.P, root.T @ root])
    return problem.replace(P=P, q=np.append(problem.q, -root.T @ (root @ target)), **more)
