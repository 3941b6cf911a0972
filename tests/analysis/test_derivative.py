"""Derivatives against central differences, closed forms and NumPy's pseudoinverse."""

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import BACKENDS, dense, random_scales, rescaled
from qpbridge.problem.facts import argument_names
from qpbridge.testing import planted

STEP = 1e-6
KINDS = ["qp", "singular qp", "lp", "lsq", "weighted lsq", "matrix lsq", "socp", "linear socp"]


def smooth(kind, sparse=False, seed=0):
    """Return a planted problem with a unique answer and unique multipliers."""
    random = np.random.default_rng(seed)
    singular = kind.split()[0] in ("singular", "linear")
    for attempt in range(100 * seed, 100 * seed + 100):
        case = planted(
            kind.split()[-1],
            attempt,
            singular=singular,
            sparse=sparse,
            n=8 if kind == "linear socp" else 10,
        )
        problem = case.problem
        if not (case.unique_x and case.unique_multipliers):
            continue
        if kind == "weighted lsq":
            problem = problem.replace(weights=1 + 0.01 * random.random(len(problem.d)), ridge=0.01)
        if kind == "matrix lsq":
            W = sp.diags([0.01, 1, 0.01], [-1, 0, 1], (len(problem.d),) * 2).tocsr()
            problem = problem.replace(weights=W if sparse else W.toarray())
        return problem
    raise AssertionError("no smooth problem was planted")


def random_like(value, random):
    if isinstance(value, qb.Cones):
        parts = (random_like(part, random) for part in (value.matrix, value.offset))
        return qb.Cones(*parts, value.sizes)
    if sp.issparse(value):
        data = random.standard_normal(value.nnz)
        return sp.csr_array((data, value.indices, value.indptr), value.shape)
    return random.standard_normal(np.shape(value)) if np.ndim(value) else random.standard_normal()


def direction(problem, random):
    """Return a change of every argument, which keeps the problem convex both ways."""
    fields = [name for name in argument_names(problem) if getattr(problem, name) is not None]
    changes = {name: random_like(getattr(problem, name), random) for name in fields}
    if "P" in changes:
        D = sp.diags(random.standard_normal(problem.n))
        changes["P"] = D @ problem.P + problem.P @ D
    if "ridge" in changes:
        changes["ridge"] *= problem.ridge > 0
    if np.ndim(changes.get("weights")) == 2:
        changes["weights"] = changes["weights"] + changes["weights"].T
    return changes


def moved(problem, changes, step):
    new = {}
    for name, change in changes.items():
        old = getattr(problem, name)
        if name == "cones":
            parts = old.matrix + step * change.matrix, old.offset + step * change.offset
            new[name] = qb.Cones(*parts, old.sizes)
        else:
            new[name] = old + step * change
    if "P" in new:  # (I + tD) P (I + tD) has the same derivative, and stays PSD
        P, dP = dense(problem.P), dense(changes["P"])
        d = np.divide(dP.diagonal(), 2 * P.diagonal(), where=P.diagonal() > 0, out=0 * P[0])
        new["P"] = P * np.outer(1 + step * d, 1 + step * d)
    return problem.replace(**new)


def central(problem, changes):
    ahead, behind = (qb.solve(moved(problem, changes, s)).raise_for_status() for s in (STEP, -STEP))
    return (ahead.x - behind.x) / (2 * STEP)


def inner(gradient, change):
    if isinstance(change, qb.Cones):
        return inner(gradient.matrix, change.matrix) + inner(gradient.offset, change.offset)
    return np.sum(dense(gradient) * dense(change))


def assert_adjoint(derivative, changes, random, n):
    g = random.standard_normal(n)
    gradients = derivative.backward(g)
    assert gradients.keys() == changes.keys()
    for name, change in changes.items():
        expected = g @ derivative.forward(**{name: change})
        assert inner(gradients[name], change) == pytest.approx(expected, rel=1e-8, abs=1e-8), name


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("kind", "backend"),
    [(k, b) for k in KINDS for b in (["clarabel", "cvxpy"] if "socp" in k else BACKENDS)],
)
def test_central_differences_and_the_adjoint(kind, backend, sparse):
    seed = [*BACKENDS, "cvxpy"].index(backend)
    problem, random = smooth(kind, sparse, seed), np.random.default_rng(seed)
    derivative = qb.differentiate(problem, qb.solve(problem, backend))
    assert derivative.exact
    assert derivative.message == ""
    changes = direction(problem, random)
    expected = central(problem, changes)
    scale = max(1.0, abs(expected).max())
    assert derivative.forward(**changes) == pytest.approx(expected, abs=1e-6 * scale**2)
    assert_adjoint(derivative, changes, random, problem.n)


@pytest.mark.parametrize("kind", ["qp", "lsq", "socp"])
def test_large_sparse_problems(kind):
    random, n = np.random.default_rng(1), 600
    D = sp.diags([1.0, -1.0], [0, 1], (n - 1, n)).tocsr()
    y, rows = random.standard_normal(n), {"G": D, "h": 1.0, "lb": -0.8}
    if kind == "lsq":
        problem = qb.LSQ(sp.vstack([sp.eye(n), D]), np.append(y, np.zeros(n - 1)), **rows)
    elif kind == "qp":
        problem = qb.QP(sp.eye(n) + D.T @ D, -y, **rows)
    else:
        heads = np.tile([0.0, 1.0, 1.0], n // 3)
        cones = qb.Cones(sp.diags(heads), 0.7 - 0.7 * heads, 3)
        problem = qb.SOCP(-y, cones, P=sp.eye(n) + D.T @ D, G=D, h=1.0)
    derivative = qb.differentiate(problem, qb.solve(problem))
    changes = direction(problem, random)
    assert derivative.exact
    assert derivative.forward(**changes) == pytest.approx(central(problem, changes), abs=1e-6)
    assert_adjoint(derivative, changes, random, n)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sparse_gradient_is_the_dense_one_on_the_pattern(kind):
    problem = smooth(kind, sparse=True)
    names = [name for name in argument_names(problem) if sp.issparse(getattr(problem, name))]
    full = problem.replace(**{name: dense(getattr(problem, name)) for name in names})
    found, whole = (
        qb.differentiate(p, qb.solve(p)).backward(np.arange(p.n)) for p in (problem, full)
    )
    for name in names:
        own = getattr(problem, name)
        assert np.array_equal(found[name].indices, own.indices)
        assert np.array_equal(found[name].indptr, own.indptr)
        assert dense(found[name]) == pytest.approx(whole[name] * (dense(own) != 0), abs=1e-8)


@pytest.mark.parametrize("kind", ["qp", "singular qp", "lsq"])
@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_matter(kind, seed):
    problem = smooth(kind, seed=seed)
    columns, rows, equalities = random_scales(problem, seed)
    other = rescaled(problem, columns, rows, equalities, 2.0**12)
    dh = np.random.default_rng(seed).standard_normal(len(rows))
    expected = qb.differentiate(problem, qb.solve(problem)).forward(h=dh, b=1.0)
    derivative = qb.differentiate(other, qb.solve(other))
    assert derivative.exact, derivative.message
    found = columns * derivative.forward(h=rows * dh, b=equalities)
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("backend", ["osqp", "clarabel"])
def test_a_rough_answer_is_refined_first(backend):
    problem = smooth("qp")
    rough = qb.solve(problem, backend, tol=1e-4, refine=False)
    expected = central(problem, {"q": np.ones(problem.n)})
    assert qb.differentiate(problem, rough).forward(q=1) == pytest.approx(expected, abs=1e-7)


def test_a_projection_on_a_ball():
    a = np.array([3.0, 4.0])
    problem = qb.SOCP(-a, qb.Cone(np.eye(2), e=1.0), P=np.eye(2))
    gradients = qb.differentiate(problem, qb.solve(problem)).backward([1.0, 0.0])
    assert gradients["q"] == pytest.approx(-(np.eye(2) - np.outer(a, a) / 25)[0] / 5)
    assert gradients["cones"][0].e == pytest.approx(0.6)


def test_a_side_gets_the_gradient_that_its_multiplier_points_at():
    problem = qb.QP(np.eye(2), [-5, 5], G=[[1, 0]], h=1, h_lower=1, lb=[-9, 2], ub=[9, 2])
    derivative = qb.differentiate(problem, qb.solve(problem))
    found = derivative.backward([2, 3])
    assert derivative.exact
    assert [*found["h"], *found["h_lower"], *found["lb"], *found["ub"]] == pytest.approx(
        [2, 0, 0, 3, 0, 0]
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_kink_is_named(backend):
    problem = qb.QP(np.eye(3), [-1, -2, 0], G=[[1, 0, 0], [0, 1, 0]], h=[1, 1], lb=[-9, -9, 0])
    problem = problem.with_names(G=["touches", "binds"], x=["a", "b", "c"])
    derivative = qb.differentiate(problem, qb.solve(problem, backend))
    assert not derivative.exact
    assert derivative.message.endswith("touches, the bound on c")
    assert derivative.forward(q=1.0) == pytest.approx([0, 0, 0])


@pytest.mark.parametrize(
    ("q", "kink"), [([-5, -3, -4], True), ([0, 0, 0], True), ([5, 3, 4], True), ([6, 3, 4], False)]
)
def test_kinks_of_a_cone(q, kink):
    problem = qb.SOCP(q, qb.Cones(np.eye(3), np.zeros(3), 3), P=np.eye(3))
    derivative = qb.differentiate(problem, qb.solve(problem))
    assert ("cones[0]" in derivative.message) == kink
    assert np.isfinite(derivative.forward(q=[1, 2, 3])).all()


def test_a_cone_without_an_interior_is_not_exact():
    cones = qb.Cones([[0, 1], [0, -1], [1, 1]], [0, 0, 0], 3)  # x₀ + x₁ = 0 and x₁ >= 0
    problem = qb.SOCP([1, 1], cones, G=[[-1, -1]], h=2, lb=-1, ub=1)
    assert "cones[0]" in qb.differentiate(problem, qb.solve(problem)).message


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("n", [6, 60, 300])
@pytest.mark.parametrize("kind", ["lsq", "qp"])
def test_singular_conditions_give_the_pseudoinverse(kind, n, sparse):
    random = np.random.default_rng(n)

    def of_rank(rows, rank):
        root = sp.random(rank, n, min(1, 4 / n), random_state=random) + sp.eye(
            rank, n, random.integers(3)
        )
        return (
            sp.random(rows, rank, min(1, 2 / rank), random_state=random) + sp.eye(rows, rank)
        ) @ root

    C, A, x = of_rank(n, n // 2), of_rank(n // 2, n // 3), random.standard_normal(n)
    C, A = (C, A) if sparse else (C.toarray(), A.toarray())
    d, rows = random.standard_normal(n), {"A": A, "b": A @ x}
    problem = qb.LSQ(C, d, **rows) if kind == "lsq" else qb.QP(C.T @ C, -C.T @ d, **rows)
    derivative = qb.differentiate(problem, qb.solve(problem))
    assert "linearly dependent" in derivative.message
    assert "not determined" in derivative.message
    K = np.block([[dense(C.T @ C), dense(A.T)], [dense(A), np.zeros((n // 2, n // 2))]])
    g = random.standard_normal(n)
    expected = np.linalg.pinv(K, 1e-13, hermitian=True)[:, :n] @ g
    tol = 1e-6 * abs(expected).max()
    assert derivative.backward(g)["b"] == pytest.approx(expected[n:], abs=tol)
    if kind == "qp":
        assert derivative.forward(q=-g) == pytest.approx(expected[:n], abs=tol)
    else:
        assert derivative.backward(g)["d"] == pytest.approx(C @ expected[:n], abs=tol)


def test_a_repeated_row_shares_its_gradient():
    problem = qb.QP(np.eye(2), [-3, -3], G=[[1, 1], [1, 1], [1, -1]], h=[2, 2, 9])
    derivative = qb.differentiate(problem, qb.solve(problem))
    assert "G[0], G[1]" in derivative.message
    assert derivative.backward([1, 1])["h"] == pytest.approx([0.5, 0.5, 0])


@pytest.mark.parametrize("kind", ["qp", "lp", "lsq", "socp"])
@pytest.mark.parametrize("seed", range(6))
def test_degenerate_problems_give_finite_adjoint_results(kind, seed):
    case = planted(kind, seed, singular=True, sparse=bool(seed % 2), n=20)
    derivative = qb.differentiate(case.problem, qb.solve(case.problem))
    assert case.unique_multipliers or not derivative.exact
    random = np.random.default_rng(seed)
    assert_adjoint(derivative, direction(case.problem, random), random, 20)


def test_a_constant_cost_has_the_derivative_zero():
    problem = qb.QP(None, [0.0, 0.0])
    derivative = qb.differentiate(problem, qb.solve(problem))
    assert not derivative.exact
    assert derivative.forward(q=1.0).tolist() == [0, 0]


def test_items_of_a_batch_and_prepared_solves():
    problem = qb.QP(np.diag([2.0, 4.0]), [0, 0], ub=1)
    for solution in (
        qb.solve_batch(problem, q=[[0, 0], [-1, -9]])[1],
        qb.prepare(problem).solve(q=[-1, -9]),
    ):
        derivative = qb.differentiate(problem.replace(q=[-1, -9]), solution)
        assert derivative.forward(q=1, ub=3) == pytest.approx([-0.5, 3])


def test_errors_name_their_cause():
    problem = qb.QP(np.eye(2), [-1, -1], G=[[1, 1]], h=1)
    solution, infeasible = qb.solve(problem), problem.replace(lb=5)
    with pytest.raises(qb.SolveError, match="this is infeasible"):
        qb.differentiate(infeasible, qb.solve(infeasible))
    with pytest.raises(qb.ProblemError, match="not that of this problem"):
        qb.differentiate(problem.replace(q=[3, -1]), solution)
    with pytest.raises(qb.ProblemError, match="has 1 entries but the problem needs 0"):
        qb.differentiate(problem.replace(G=None), solution)
    with pytest.raises(qb.ProblemError, match="expected a Solution"):
        qb.differentiate(problem, solution.x)
    derivative = qb.differentiate(problem, solution)
    for changes, message in (
        ({"d": [1, 1]}, "unknown QP argument 'd'"),
        ({"G": np.ones((2, 2))}, r"has shape \(2, 2\), but G has \(1, 2\)"),
        ({"q": [1.0]}, r"has shape \(1,\)"),
        ({"q": [1, np.nan]}, r"q\[1\] is NaN"),
    ):
        with pytest.raises(qb.ProblemError, match=message):
            derivative.forward(**changes)
    with pytest.raises(qb.ProblemError, match="dloss_dx has 3 entries"):
        derivative.backward([1, 2, 3])
