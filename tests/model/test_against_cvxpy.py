"""Each term, in the cost and in a constraint, for several values of its parameters."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import qpbridge as qb

OURS = SimpleNamespace(
    **{name: getattr(qb, name) for name in qb.__all__},
    **{name: getattr(np, name) for name in ("abs", "max", "min", "minimum", "sum", "mean")},
    **{
        name: getattr(np, name)
        for name in ("diff", "cumsum", "vstack", "hstack", "multiply", "convolve")
    },
)
THEIRS = SimpleNamespace(
    **{name: getattr(cp, name) for name in vars(OURS) if hasattr(cp, name)}
    | {
        "norm2": lambda e, axis=None: (
            cp.norm(e, "fro") if axis is None else cp.norm(e, 2, axis=axis)
        )
    }
)

RANDOM = np.random.default_rng(0)
M, d = RANDOM.standard_normal((6, 4)), RANDOM.standard_normal(6)
S = M.T @ M

# x has 4 entries and X is 3×4. Of the parameters, w is a weight, p a vector and B a 6×4 matrix.
# Where CVXPY spells a term differently, that comes second.
TERMS = {
    "abs": "t.abs(M @ x - d)",
    "pos": "t.pos(M @ x - d + w)",
    "maximum": "t.maximum(x, 2 * p - x, -0.5)",
    "max": "t.max(X + p, axis=1)",
    "max of all": "t.max(X)",
    "minimum": "-t.minimum(x, p)",
    "min": "-t.min(X, axis=0)",
    "norm_inf": "t.norm_inf(M @ x - d)",
    "norm1 by columns": "t.norm1(X - 0.1, axis=0)",
    "norm2 by rows": "t.norm2(X - p, axis=1)",
    "norm2 of a matrix": "t.norm2(X)",
    "huber": "t.huber(M @ x - d, 0.4)",
    "huber with a parameter": "t.huber(3 * x - p, w)",
    "squares": "(M @ x - d) ** 2",
    "x times x": ("0.5 * (x - p) * (x - p)", "0.5 * (x - p) ** 2"),
    "form": ("x @ S @ x", "t.quad_form(x, S)"),
    "shifted form": ("0.5 * (x - p).T @ (S @ (x - p))", "0.5 * t.quad_form(x - p, S)"),
    "inner product": ("(x + p) @ (2 * x - 1)", "2 * t.sum_squares(x) + (2 * p - 1) @ x - p.sum()"),
    "form of a parameter": ("x @ (B.T @ B) @ x", "t.sum_squares(B @ x)"),
    "squared norm": "t.norm2(x - p) ** 2",
    "semivariance": ("t.sum_squares(t.minimum(M @ x, 0))", "t.sum_squares(t.pos(-M @ x))"),
    "nested": "t.maximum(t.norm2(t.pos(x - p)) + t.abs(x[0]), x[1] ** 2, t.huber(t.norm1(x)))",
    "total variation": "t.norm2(t.vstack([t.diff(X[0]), t.diff(X[1])]), axis=0)",
    "cumsum and mean": "t.abs(t.cumsum(x) - t.mean(X, axis=0))",
    "stacked": "t.hstack([t.abs(x[:2]), x[2:3] ** 2, x[3:]])",
    "weights": "w * t.sum_squares(M @ x - d) + w * w * t.norm1(x) + t.norm2(x) / w",
    "a weight for each": "t.multiply(p**2, (x - 1) ** 2) + t.multiply(t.abs(p), t.abs(x))",
    "weighted norm": "w * t.norm2(x)",
    "weighted maximum": "w * t.max(x)",
    "matrix": "t.sum_squares(B @ (x - p) - d)",
    "matrices": "t.abs(B @ X.T)",
    "sqrt": "-t.sqrt(x + w)",
    "sqrt of a concave term": "-t.sqrt(9 - t.abs(M @ x - d))",
    "inv_pos": "t.inv_pos(x + w)",
    "inv_pos of a root": "t.inv_pos(t.sqrt(X + 1))",
    "quad_over_lin": "t.quad_over_lin(M @ x - d, x[0] + w)",
    "quad_over_lin of a minimum": "t.quad_over_lin(t.pos(x - p), t.min(X) + 4)",
    "quad_over_lin of a parameter": "t.quad_over_lin(x - p, w)",
    "impact": "w * t.power(t.abs(x - p), 1.5)",
    "** of a magnitude": "t.abs(x) ** 2.5 + (x - p) ** 4",
    **{f"power {p}": f"t.power(x + 1, {p})" for p in ("3", "-2", "-0.3")},
    **{f"power {p}": f"t.power(x + 5, {p})" for p in ("4 / 3", "1.1")},
    **{f"power {p}": f"-t.power(x + 1, {p})" for p in ("1 / 3", "0.25", "5 / 7")},
    **{f"norm {p}": f"t.norm(M @ x - d, {p})" for p in ("1.5", "3", "4", "7 / 3", "'inf'")},
    "norm by rows": (
        "t.norm(X - p, 3, axis=1)",
        "t.hstack([t.norm(X[k] - p, 3) for k in range(3)])",
    ),
    "norm of convex terms": "w * t.norm(t.pos(x - p) + t.abs(x[0]), 2.5)",
    "norms of a matrix": "t.norm(X - 0.1, 1) + t.norm(X - p, 'inf') + t.norm(X, 'fro')",
    "sum_largest": "t.sum_largest(M @ x - d, 2) + t.sum_largest(X + p, 5)",
    "sum_largest of convex terms": "t.sum_largest(t.abs(x - p) + x**2, 3)",
    "geo_mean": "-t.geo_mean(x + w) - t.geo_mean(X[:, 0] + 1)",
    "geo_mean with weights": "-t.geo_mean(x + 1, [1, 2, 0.5, 3])",
    "geo_mean of concave terms": "-t.geo_mean(9 - t.abs(M @ x - d))",
    "convolve": "t.abs(t.convolve(d[:3], x) - d)",
    "power 8": "t.power(x - p, 8)",
    "a root as a weight": "t.sqrt(w) * t.norm1(x) + t.power(w, -1.5) * t.norm2(x)",
}


def values(seed):
    random = np.random.default_rng(seed)
    return {
        "w": random.uniform(0.3, 2),
        "p": random.normal(size=4),
        "B": random.normal(size=(6, 4)),
    }


def state(tool, text, symbols, bound):
    """Return a cost and a constraint. With a `bound`, the term is in the latter."""
    term, x, X = eval(text, globals() | symbols | {"t": tool}), symbols["x"], symbols["X"]
    pull = tool.sum_squares(x - np.array([2, -3, 1, 2])) + tool.sum_squares(X - 2 * M[:3])
    return (pull + tool.sum(term), tool.sum(x) <= 0.5) if bound is None else (pull, term <= bound)


@pytest.mark.filterwarnings("ignore:Power atom")
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("name", TERMS)
def test_values_and_multipliers(name, constrained):
    own, other = TERMS[name] if isinstance(TERMS[name], tuple) else [TERMS[name]] * 2
    m = qb.Model()
    symbols = {"x": m.variable("x", 4), "X": m.variable("X", (3, 4))}
    symbols |= {key: m.parameter(key, value) for key, value in values(0).items()}
    term = eval(own, globals() | symbols | {"t": OURS})
    bound = m.parameter("bound", np.zeros(term.shape)) if constrained else None
    cost, constraint = state(OURS, own, symbols, bound)
    m.minimize(cost)
    m.add(only=constraint)
    for seed in range(3):
        x, X, given = cp.Variable(4), cp.Variable((3, 4)), values(seed)
        if constrained:  # the origin is strictly feasible
            x.value, X.value = np.zeros(4), np.zeros((3, 4))
            at_origin = eval(other, globals() | given | {"t": THEIRS, "x": x, "X": X}).value
            given["bound"] = at_origin + 0.3
        theirs, kept = state(THEIRS, other, given | {"x": x, "X": X}, given.get("bound"))
        value = cp.Problem(cp.Minimize(theirs), [kept]).solve(
            "SCS", eps=1e-10, canon_backend="SCIPY"
        )
        result = m.solve(parameters=given).raise_for_status()
        assert result.objective == pytest.approx(value, rel=1e-7)
        assert result["x"] == pytest.approx(x.value, abs=1e-5)
        assert result["X"] == pytest.approx(X.value, abs=1e-5)
        assert np.ravel(result.dual("only")) == pytest.approx(np.ravel(kept.dual_value), abs=1e-4)


@pytest.mark.parametrize(
    ("name", "kind", "added"),
    [
        *((name, qb.LSQ, 0) for name in ("squares", "form", "shifted form", "squared norm")),
        *((name, qb.LSQ, 0) for name in ("x times x", "form of a parameter", "matrix")),
        ("semivariance", qb.LSQ, 6),
        ("pos", qb.QP, 6),
        ("norm_inf", qb.QP, 1),
        ("huber", qb.QP, 12),
        ("norm2 by rows", qb.SOCP, 3),
    ],
)
def test_a_cost_makes_the_narrowest_problem(name, kind, added):
    m = qb.Model()
    symbols = {"x": m.variable("x", 4), "X": m.variable("X", (3, 4))}
    symbols |= {key: m.parameter(key, value) for key, value in values(0).items()}
    text = TERMS[name][0] if isinstance(TERMS[name], tuple) else TERMS[name]
    m.minimize(state(OURS, text, symbols, None)[0])
    m.add(abs(symbols["x"]) <= 9, symbols["X"].max(axis=0) <= 9)
    assert (type(m.problem()), m.problem().n) == (kind, 16 + added)
