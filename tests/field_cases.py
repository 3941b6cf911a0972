"""Small problems of kinds that users have reported, and a judge in exact arithmetic."""

import json
from fractions import Fraction

import numpy as np

import qpbridge as qb
from helpers import ROOT, dense

FIELD_CASES = sorted((ROOT / "tests/data/field_cases").glob("*.json"))
DECLINED = ("inaccurate", "limit", "failed")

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
