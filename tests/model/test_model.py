import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import qpbridge as qb

RANDOM = np.random.default_rng(0)
M, N, V = RANDOM.standard_normal((5, 3)), RANDOM.standard_normal((4, 2)), RANDOM.standard_normal(4)
WIDE = RANDOM.standard_normal((60, 60))


@pytest.mark.parametrize(
    "function",
    [
        lambda X, y: X[1] - 2 * y + 1,
        lambda X, y: 3 - X[::-1, 1:3].T / 4,
        lambda X, y: X[[0, 0, 2], [1, 1, 3]] + X[-1, -1],
        lambda X, y: X[M[:3, :1] * V > 0],
        lambda X, y: V * X + y - X[:, :1],
        lambda X, y: y[:, None] * V[:2] - y[None, :2],
        lambda X, y: M @ X @ N,
        lambda X, y: X @ V + V @ y + (M[0] @ X)[1:],
        lambda X, y: sp.csr_array(M) @ X @ sp.coo_matrix(N),
        lambda X, y: sp.csc_matrix(N.T) @ y,
        lambda X, y: y @ pd.DataFrame(N) - pd.Series(V[:2]),
        lambda X, y: X.sum() + X.sum(0) + np.sum(X, axis=-1)[1] + sum(X),
        lambda X, y: np.float64(2) * X.reshape(2, 6).ravel(),
        lambda X, y: WIDE @ (WIDE @ (WIDE[:, :4] @ y)),
    ],
)
def test_expressions_act_like_numpy(function):
    X, y = np.arange(12.0).reshape(3, 4), np.array([1.0, -2, 3, 5])
    m = qb.Model()
    expression = function(m.variable("X", (3, 4), X, X), m.parameter("y", y))
    expected = np.asarray(function(X, y))
    assert expression.shape == expected.shape
    np.testing.assert_allclose(m.solve()[expression], expected, rtol=1e-10, atol=1e-10)


Q, d = M.T @ M, RANDOM.standard_normal(5)
MODELS = {
    "fit": (
        qb.LSQ,
        lambda t, x, p: (t.sum_squares(M @ x - d - p[0]) + 2 * t.quad_form(x - p, Q) + 3, [x >= p]),
    ),
    "qp": (qb.QP, lambda t, x, p: (t.sum_squares(M @ x) / 2 + p @ x - x[0], [x.sum() == p[1]])),
    "lasso": (
        qb.QP,
        lambda t, x, p: (t.sum_squares(M @ x - d) + 0.5 * t.norm1(x - p), [x[0] <= 9]),
    ),
    "lp": (qb.QP, lambda t, x, p: (M[0] @ x, [t.norm1(x - p) <= 2])),
    "norms": (
        qb.SOCP,
        lambda t, x, p: (t.norm2(M @ x - d) + 0.1 * t.norm2(x), [2 * t.norm2(x - p) <= x[0] + 1]),
    ),
    "quadratic": (
        qb.SOCP,
        lambda t, x, p: (p[0] * x[1] + x[2], [t.quad_form(x, Q) + x[0] ** 2 <= 3 - x[0] + p[2]]),
    ),
    "mixed": (
        qb.SOCP,
        lambda t, x, p: (
            t.sum_squares(x - 5),
            [t.norm2(x) + t.norm1(x) + t.sum_squares(x - p) <= 4],
        ),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_values_and_multipliers_agree_with_cvxpy(name):
    kind, build = MODELS[name]
    m = qb.Model()
    cost, [constraint] = build(qb, m.variable("x", 3), m.parameter("p", np.zeros(3)))
    m.minimize(cost)
    m.add(only=constraint)
    assert type(m.problem()) is kind
    for p in (np.array([0.5, -0.3, 0.2]), np.array([-0.1, 0.4, 0.6])):
        x = cp.Variable(3)
        theirs, constraints = build(cp, x, p)
        value = cp.Problem(cp.Minimize(theirs), constraints).solve("SCS", eps=1e-10)
        result = m.solve(parameters={"p": p}).raise_for_status()
        assert result.objective == result[cost] == pytest.approx(value, abs=1e-6)
        assert result["x"] == pytest.approx(x.value, abs=1e-6)
        assert np.ravel(result.dual("only")) == pytest.approx(
            np.ravel(constraints[0].dual_value), abs=1e-6
        )


@pytest.mark.parametrize(
    ("relation", "norm", "x", "objective"),
    [("<=", 2, 2.0, 6.0), ("<=", 1, 3.0, 5.0), ("==", 2, 2.0, 6.0), (">=", 2, 4.0, 0.0)],
)
def test_soft_constraints(relation, norm, x, objective):
    m = qb.Model()
    v = m.variable("v")
    m.minimize((v - 4) ** 2)
    m.add(soft={"<=": v <= 1, "==": v == 1, ">=": v >= 1}[relation], penalty=2, norm=norm)
    result = m.solve()
    assert [result["v"], result.objective, result.dual("soft")] == pytest.approx(
        [x, objective, 8 - 2 * x]
    )
    assert isinstance(m.problem(), qb.LSQ) == (norm == 2)


def test_maximize_bounds_and_changes_after_a_solve():
    m = qb.Model()
    x = m.variable("x", 2, ub=[1, np.inf])
    m.maximize(4 * x.sum() - qb.sum_squares(x, weights=[1, 2]))
    first = m.solve()
    assert [*first["x"], first.objective, *first.dual("x")] == pytest.approx([1, 1, 5, 2, 0])
    m.add(x <= [np.inf, 0])
    assert [*m.solve("osqp")["x"], *first["x"]] == pytest.approx([1, 0, 1, 1], abs=1e-9)
    with pytest.raises(qb.ProblemError, match="added after the solve"):
        first[m.variable("late")]


def test_large_models_stay_sparse():
    m = qb.Model()
    x = m.variable("x", 5000)
    m.minimize(qb.sum_squares(x[1:] - x[:-1]) + x.sum() ** 2 + x[0])
    assert m.problem().traits.entries < 10 * 5000


def test_parameters_reuse_the_factorisation():
    m = qb.Model()
    x = m.variable("x", 3, lb=0, ub=1)
    m.minimize(qb.sum_squares(x - m.parameter("target", [2, -1, 0.5])))
    assert m.solve().solution.attempts[0].iterations == 2
    again = m.solve(parameters={"target": [3, -2, 0.25]})
    assert (again["x"].tolist(), again.solution.attempts[0].iterations) == (
        pytest.approx([1, 0, 0.25]),
        0,
    )
    assert m.solve()["x"][2] == pytest.approx(0.5)


def test_conflicts_read_by_name():
    m = qb.Model()
    w, floor = m.variable("w", 2), m.parameter("floor", 2)
    m.add(budget=w.sum() == 1, spread=w[0] - w[1] <= 9, min_return=w.sum() >= floor)
    result = m.solve()
    assert (result.status, result.objective) == ("infeasible", None)
    with pytest.raises(qb.SolveError, match="infeasible"):
        result["w"]
    assert str(m.conflict()) == "`budget` and `min_return` cannot both hold"
    assert not m.conflict({"floor": 0})
    m.add(small=qb.norm1(w - m.variable("centre", 2, lb=4)) <= 1)
    assert (
        str(m.conflict({"floor": 0}))
        == "`budget`, `small` and the bounds of `centre` cannot all hold"
    )


@pytest.mark.parametrize(
    ("write", "error", "message"),
    [
        (lambda m, x, p: x * x[::-1], qb.NonConvexError, "this product is not convex"),
        (lambda m, x, p: x[0] * x[1], qb.NonConvexError, "eigenvalues of both signs"),
        (lambda m, x, p: x**3, qb.NonConvexError, "power of 3 is not convex"),
        (lambda m, x, p: abs(abs(x) - 1), qb.NonConvexError, "can change its sign is not convex"),
        (lambda m, x, p: qb.maximum(-abs(x), -1), qb.NonConvexError, "maximum of concave"),
        (lambda m, x, p: m.minimize([1, -1, 1] @ abs(x)), qb.NonConvexError, "objective has"),
        (lambda m, x, p: m.minimize(-p[0] * qb.norm2(x)), qb.NonConvexError, "not minimised"),
        (lambda m, x, p: qb.norm2(x) - qb.norm1(x), qb.NonConvexError, "difference"),
        (lambda m, x, p: qb.norm2(x) >= 1, qb.NonConvexError, "from above"),
        (lambda m, x, p: qb.sum_squares(x) == 1, qb.NonConvexError, "from above"),
        (lambda m, x, p: qb.quad_form(x, -np.eye(3)), qb.NonConvexError, "Q is not positive"),
        (lambda m, x, p: m.maximize(qb.norm1(x)), qb.NonConvexError, "not maximised"),
        (lambda m, x, p: 0 <= x <= 1, qb.ProblemError, "as two"),
        (lambda m, x, p: x < 1, qb.ProblemError, "not supported"),
        (lambda m, x, p: x + np.ones(2), qb.ProblemError, r"\(3,\) and \(2,\) do not broadcast"),
        (lambda m, x, p: N @ x, qb.ProblemError, r"\(4, 2\) and \(3,\) do not fit"),
        (lambda m, x, p: m.minimize(x), qb.ProblemError, "scalar"),
        (lambda m, x, p: m.variable("y", 3, ub=x), qb.ProblemError, "add it as a constraint"),
        (lambda m, x, p: m.remove("budget"), qb.ProblemError, "unknown constraint"),
        (lambda m, x, p: m.remove(x >= 0), qb.ProblemError, "not in the model"),
        (lambda m, x, p: m.solve(parameters={2 * p: 1}), qb.ProblemError, "must be a parameter"),
        (lambda m, x, p: qb.huber(x, -1), qb.ProblemError, "not negative"),
        (lambda m, x, p: x + np.nan, qb.ProblemError, "NaN"),
        (lambda m, x, p: x / 0, qb.ProblemError, "nonzero"),
        (lambda m, x, p: x + qb.Model().variable("x"), qb.ProblemError, "different models"),
        (lambda m, x, p: qb.Model().add(x >= 0), qb.ProblemError, "another model"),
        (lambda m, x, p: m.add(x=x >= 0), qb.ProblemError, "'x' is taken"),
        (lambda m, x, p: m.add(True), qb.ProblemError, "not a constraint"),
        (lambda m, x, p: m.add(qb.norm2(x) <= 1, penalty=1), qb.ProblemError, "cannot be soft"),
        (lambda m, x, p: m.variable("y", 2, lb=[0, 0, 0]), qb.ProblemError, "does not fit"),
        (lambda m, x, p: m.solve(parameters={"pp": 1}), qb.ProblemError, "did you mean 'p'"),
        (lambda m, x, p: m.solve(parameters={"p": [1, 2]}), qb.ProblemError, "does not fit"),
    ],
)
def test_mistakes_are_errors_where_they_are_written(write, error, message):
    m = qb.Model()
    with pytest.raises(error, match=message):
        write(m, m.variable("x", 3), m.parameter("p", np.ones(3)))


def test_a_state_that_is_exactly_zero_stays_on_the_compiled_path():
    m = qb.Model()
    x, u = m.variable("x", (6, 2)), m.variable("u", 5, lb=-1, ub=1)
    m.add(x[0] == [2, 0], x[1:] == x[:-1] @ [[1, 0], [0.1, 1]] + u[:, None] * [0.005, 0.1])
    m.minimize(qb.sum_squares(x) + qb.sum_squares(u))
    result = m.solve()
    assert result.solution.attempts[0].fused
    assert qb.check(m.problem(), result.solution.x).ok


def test_what_would_be_misread_is_an_error():
    model = qb.Model()
    x = model.variable("x", 2)
    with pytest.raises(qb.ProblemError, match="norm= is an option"):
        model.add(norm=qb.norm2(x) <= 1)
    with pytest.raises(qb.ProblemError, match="for a product use @"):
        sp.csr_matrix(np.eye(2)) * x


def test_a_result_is_a_warm_start():
    model = qb.Model()
    model.minimize((model.variable("x", ub=1) - 3) ** 2)
    assert model.solve(warm_start=model.solve())["x"] == pytest.approx(1)


@pytest.mark.parametrize(
    "write",
    [
        lambda x: 2 * qb.sum_squares(x) - qb.sum_squares(x),
        lambda x: abs(x) * x**2,
        lambda x: qb.maximum(-abs(x), 0),
    ],
)
def test_what_is_convex_is_never_called_otherwise(write):
    with pytest.raises(qb.ProblemError, match="beyond what a Model can state") as caught:
        write(qb.Model().variable("x", 3))
    assert not isinstance(caught.value, qb.NonConvexError)


def test_lists_of_constraints_and_objects_as_keys():
    m = qb.Model()
    x, cap = m.variable("x", 3), m.parameter("cap", 1.0)
    m.minimize(qb.sum_squares(x - [4, 5, 6]))
    caps, total = [x[k] <= cap + k for k in range(3)], x.sum() <= 100
    m.add(caps=caps)
    m.add([total, x >= -9], name="others")
    result = m.solve(parameters={cap: 2})
    assert result[x] == pytest.approx([2, 3, 4])
    duals = [*result.dual("caps"), result.dual(caps[1]), *result.dual(x)]
    assert duals == pytest.approx([4, 4, 4, 4, 0, 0, 0])
    assert [np.shape(part) for part in result.dual("others")] == [(), (3,)]
    m.remove(caps[0], "others")
    assert m.solve()[x] == pytest.approx([4, 2, 3])
    assert result.dual(total) == 0  # an earlier result stays as it was
    m.add(x[0] <= 0)
    m.remove("caps")
    m.add(x[1] <= 0)
    assert m.solve()[x] == pytest.approx([0, 0, 6])


def test_bounds_as_parameters_may_be_infinite():
    m = qb.Model()
    ub, radius = m.parameter("ub", [1, np.inf]), m.parameter("radius", np.inf)
    x = m.variable("x", 2, lb=-2 * ub, ub=ub)
    m.add(abs(x) <= radius)
    m.minimize(qb.sum_squares(x - m.parameter("target", [3, -3])))
    assert m.solve()[x] == pytest.approx([1, -3])
    assert m.solve(parameters={ub: [np.inf, 1]})[x] == pytest.approx([3, -2])
    assert m.solve(parameters={radius: 0.5})[x] == pytest.approx([0.5, -0.5])
    with pytest.raises(qb.ProblemError, match=r"may be infinite, as .*'target' is"):
        m.solve(parameters={"target": np.inf})


def test_a_weight_keeps_its_sign_and_the_problem_stays_prepared():
    """The least of w(x − 1)² + |x| is at max(1 − 1/(2w), 0)."""
    m = qb.Model()
    x, w = m.variable("x"), m.parameter("w", 0.0)
    m.maximize(-w * (x - 1) ** 2 - abs(x))
    assert m.solve()[x] == pytest.approx(0)
    prepared = m._prepared
    found = [m.solve(parameters={w: value})[x] for value in (0.25, 1, 5)]
    assert found == pytest.approx([0, 0.5, 0.9])
    assert m._prepared is prepared
    with pytest.raises(qb.NonConvexError, match="negative weight"):
        m.solve(parameters={w: -1})


def test_a_long_chain_of_maxima():
    m = qb.Model()
    x = m.variable("x", 1500, lb=np.sin(np.arange(1500)))
    peak = x[0]
    for entry in x[1:]:
        peak = qb.maximum(peak, entry)
    m.minimize(peak)
    assert m.solve().objective == pytest.approx(np.sin(np.arange(1500)).max())


def test_a_result_prints_its_variables():
    m = qb.Model()
    x = m.variable("x", 2, lb=[1, 2])
    m.minimize(m.parameter("price", 3.0) * x.sum())
    assert str(m.solve()).splitlines()[1:] == ["x = [1. 2.]"]
