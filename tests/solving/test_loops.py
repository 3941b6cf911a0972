"""Long sequences of prepared solves: each answer is that of a fresh solve, whatever came before."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import BACKENDS, assert_farkas, assert_optimal
from qpbridge.passes import NullSpace, Presolve
from qpbridge.passes.row_space import RowSpace


def mpc(steps=12, kind="qp", dt=0.2):
    """A double integrator with bounds, and rows for its input's rate. The speed has no cost."""
    F, B = np.array([[1, dt], [0, 1]]), np.array([[dt * dt / 2], [dt]])
    states = sp.eye_array(2 * steps + 2) - sp.kron(sp.eye_array(steps + 1, k=-1), F)
    A = sp.hstack([states, -sp.kron(sp.eye_array(steps + 1, steps, k=-1), B)], format="csc")
    A.eliminate_zeros()
    rate = sp.eye_array(steps - 1, 3 * steps + 2, k=2 * steps + 3)
    rate = (rate - sp.eye_array(steps - 1, 3 * steps + 2, k=2 * steps + 2)).tocsr()
    weights = np.append(np.tile([1.0, 0.0], steps + 1), np.full(steps, 0.05))
    ub = np.append(np.tile([8.0, 1.5], steps + 1), np.ones(steps))
    b = np.append([3.0, 0.0], np.zeros(2 * steps))
    rows = {"G": rate, "h": 0.6, "h_lower": -0.6, "A": A, "b": b, "lb": -ub, "ub": ub}
    if kind == "lsq":
        C = sp.diags_array(np.sqrt(weights), format="csr")[weights > 0]
        return qb.LSQ(C, np.zeros(C.shape[0]), **rows)
    return qb.QP(sp.diags_array(weights), None, **rows)


def state(problem, position, speed):
    return np.append([position, speed], problem.b[2:])


def random_changes(problem, random):
    """One step. Each kind of change is there with some chance, so that they come in all mixes."""
    cost, matrix = ("d", "C") if isinstance(problem, qb.LSQ) else ("q", "P")
    speed = random.uniform(-1.2, 1.2) if random.random() < 0.85 else 2.0  # too fast
    changes = {"b": state(problem, random.uniform(-5, 5), speed)}

    def sometimes(chance):
        return random.random() < chance

    def varied(M, zeros):
        M = sp.csc_array(M, copy=True)
        M.data *= np.where(M.data == 1, 1, random.uniform(0.95, 1.05, M.nnz))
        M.data[random.random(M.nnz) < zeros * (abs(M.data) < 0.1)] = 0.0  # which stay stored
        return M

    if sometimes(0.3):
        changes[cost] = 0.2 * random.standard_normal(len(getattr(problem, cost)))
    if sometimes(0.25):
        changes["A"] = varied(problem.A, 0.3 * sometimes(0.5))
    if sometimes(0.1):
        changes["G"] = varied(problem.G, 0).toarray()
    if sometimes(0.05):  # another pattern
        changes["G"] = problem.G + 0.1 * sp.eye_array(*problem.G.shape, k=1)
    if sometimes(0.1):
        changes[matrix] = random.uniform(0.5, 2) * getattr(problem, matrix)
    if sometimes(0.15):
        changes["ub"] = np.where(random.random(problem.n) < 0.3, np.inf, problem.ub).tolist()
    if sometimes(0.1):
        changes["h"], changes["h_lower"] = np.inf, random.choice([-np.inf, -0.3])
    if sometimes(0.05):  # the last input is fixed, or its bounds cross
        changes["lb"] = np.append(problem.lb[:-1], random.choice([1.0, 2.0]))
    if sometimes(0.03):
        changes = {"G": None, "b": changes["b"]}
    return changes


BAD = ({"b": [np.nan] * 2}, {"ub": np.nan}, {"A": np.ones((2, 2))}, {"b": np.inf}, {"x": 1.0})


@pytest.mark.parametrize("backend", ["auto", *BACKENDS, "cvxpy"])
@pytest.mark.parametrize("kind", ["qp", "lsq"])
def test_each_step_equals_a_fresh_solve(backend, kind):
    problem, random = mpc(14, kind), np.random.default_rng(len(backend))
    prepared, statuses = qb.prepare(problem, backend), []
    for step in range(400 if backend == "auto" else 30 if backend == "cvxpy" else 100):
        if random.random() < 0.1:
            with pytest.raises(qb.ProblemError):
                prepared.solve(**random_changes(problem, random) | BAD[step % len(BAD)])
        changes = random_changes(problem, random)
        changed = problem.replace(**changes)
        found, fresh = prepared.solve(**changes), qb.solve(changed, "clarabel")
        statuses.append(found.status)
        assert found.status == fresh.status, step
        assert backend == "auto" or found.backend.startswith(backend)
        if found.status == "optimal":
            assert found.x == pytest.approx(fresh.x, abs=1e-8), step
            assert_optimal(changed, found, 1e-8)
            assert qb.check(changed, found.x, found.y, found.z, found.z_box), step
        elif found.certificate.crossed is None:
            assert_farkas(changed, found.certificate)
    assert set(statuses) == {"optimal", "infeasible"}


@pytest.mark.parametrize("kind", ["qp", "lsq"])
@pytest.mark.parametrize(("steps", "dt"), [(30, 0.2), (200, 0.01), (1500, 0.2)])
def test_a_closed_loop_stays_in_one_compiled_call(kind, steps, dt):
    """Also where active state bounds are nearly dependent, and where the plan decays to nothing."""
    problem = mpc(steps, kind, dt)
    prepared, b = qb.prepare(problem), state(problem, 1.0, -1.4)
    prepared.solve(b=b)
    for _ in range(60):
        solution = prepared.solve(b=b)
        assert solution.attempts[0].fused
        assert_optimal(problem.replace(b=b), solution, 1e-10)
        b = state(problem, *solution.x[2:4])
    assert prepared.solve(b=1e-30 * b).attempts[0].fused


def test_the_same_active_set_takes_no_iteration_even_after_a_failure():
    problem = mpc(30)
    prepared = qb.prepare(problem)
    assert prepared.solve().attempts[0].iterations > 5
    refused = prepared.solve(b=state(problem, 7.9, 1.4))
    assert (refused.status, refused.attempts[0].fused) == ("infeasible", True)
    assert_farkas(problem.replace(b=state(problem, 7.9, 1.4)), refused.certificate, 1e-12)
    assert prepared.solve(b=problem.b + 1e-9).attempts[0].iterations == 0
    assert prepared.solve(A=(1 + 1e-9) * problem.A).attempts[0].iterations == 0


def test_a_warm_start_gives_the_first_active_set():
    problem = mpc(30)
    prepared = qb.prepare(problem, warm_start=qb.solve(problem, "clarabel"))
    assert prepared.solve().attempts[0].iterations == 0


def test_slacks_with_a_linear_cost():
    """min ½(x − t)² + 2s with x <= 1 + s and s >= 0 has x = min(t, 1) up to t = 3, then t − 2."""
    n, random = 50, np.random.default_rng(0)
    P, G = sp.diags_array(np.repeat([1.0, 0], n)), sp.hstack([sp.eye_array(n), -sp.eye_array(n)])
    prepared = qb.prepare(qb.QP(P, None, G, 1.0, lb=np.repeat([-np.inf, 0], n)))
    for _ in range(20):
        t = random.uniform(-1, 5, n)
        solution = prepared.solve(q=np.append(-t, np.full(n, 2.0)))
        assert solution.attempts[0].fused
        assert solution.x[:n] == pytest.approx(np.maximum(np.minimum(t, 1), t - 2), abs=1e-13)
    assert prepared.solve(q=np.repeat([0, -1.0], n)).status == "unbounded"


def test_repeated_equalities_are_dropped_while_they_agree():
    single = mpc(20)
    problem = single.replace(A=sp.vstack([single.A, single.A[:2]]), b=np.append(single.b, [3, 0]))
    prepared = qb.prepare(problem)
    for last, status in ((0.0, "optimal"), (0.5, "infeasible"), (0.0, "optimal")):
        solution = prepared.solve(b=np.append(single.b, [3.0, last]))
        assert (solution.status, solution.attempts[0].fused) == (status, True)
    assert solution.x == pytest.approx(qb.solve(single, "clarabel").x, abs=1e-9)


@pytest.mark.parametrize(
    ("backend", "set_up"),
    [("osqp", "osqp.OSQP"), ("piqp", "piqp.SparseSolver"), ("clarabel", "clarabel.DefaultSolver")],
)
def test_new_values_and_fewer_nonzeros_keep_the_solver(backend, set_up, monkeypatch):
    problem = mpc(30)
    thinner = problem.A.copy()
    thinner.data[abs(thinner.data) < 0.1] = 0.0
    steps = ({"A": 1.01 * problem.A}, {"A": thinner, "P": 2 * problem.P}, {"G": 2 * problem.G}, {})
    expected = [qb.solve(problem.replace(**changes)).x for changes in steps]
    prepared = qb.prepare(problem, backend)
    prepared.solve()
    monkeypatch.setattr(set_up, None)
    for changes, x in zip(steps, expected, strict=True):
        solution = prepared.solve(**changes)
        assert [(a.claimed, a.iterations > 0) for a in solution.attempts] == [("optimal", True)]
        assert max(solution.attempts[0].raw_residuals) < 0.3  # its own answer fits the new data
        assert solution.x == pytest.approx(x, abs=1e-9)


def test_new_vectors_redo_no_rewrite(monkeypatch):
    single = mpc()
    problem = single.replace(G=sp.vstack([single.G, 2 * single.G]), h=1.0, h_lower=-0.6)
    steps = [
        {"b": state(problem, 2.0, 0.3), "h": np.repeat(h, len(single.h))}
        for h in ([1, 4], [1, 0.5])
    ]
    expected = [qb.solve(problem.replace(**changes)).x for changes in steps]
    prepared = qb.prepare(problem, "clarabel", via=["presolve", "null_space"])
    prepared.solve()
    for kind, name in ((Presolve, "rewrite"), (NullSpace, "rewrite"), (RowSpace, "of")):
        monkeypatch.setattr(kind, name, None)
    for changes, x in zip(steps, expected, strict=True):
        assert prepared.solve(**changes).x == pytest.approx(x, abs=1e-9)


def test_the_plan_for_repetition():
    problem = mpc(100)
    assert qb.plan(problem).backend != "active_set"
    for backend in ("auto", "quadprog", "osqp"):
        plan, solution = (
            qb.plan(problem, backend, repeated=True),
            qb.prepare(problem, backend).solve(),
        )
        assert (plan.backend, plan.route) == (solution.backend, solution.route)
    assert "last active set" in " ".join(str(qb.plan(problem, repeated=True)).split())
    assert "null_space" in qb.plan(problem, "quadprog", repeated=True).route


def test_limits_hold_for_each_step():
    problem = mpc(30)
    assert qb.prepare(problem, "active_set", max_iter=2).solve().status == "limit"
    assert qb.prepare(mpc(1500), time_limit=1e-9).solve().status == "limit"
    assert qb.prepare(problem, time_limit=10.0).solve().attempts[0].fused


@pytest.mark.parametrize("backend", ["auto", "piqp"])
def test_nothing_accumulates(backend):
    problem, random = mpc(30), np.random.default_rng(0)
    prepared, sizes = qb.prepare(problem, backend), []
    tracemalloc.start()
    for _ in range(3):
        for position in random.uniform(-5, 5, 300):
            prepared.solve(b=state(problem, position, 0.0), A=problem.A * (1 + position / 100))
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 20_000


def test_weights_can_go_and_come_back():
    """Each entry costs 4(x − d)² + x², so x = 0.8 d. Without the weights it is 0.5 d."""
    n = 60
    C, weights = sp.vstack([sp.eye_array(n)] * 2), np.repeat([4.0, 1.0], n)
    prepared = qb.prepare(qb.LSQ(C, np.zeros(2 * n), lb=-5, weights=weights))
    d = np.repeat([1.0, 0.0], n)
    for changes, x in (({"C": 1e9 * C, "weights": None}, 5e-10), ({}, 0.8), ({}, 0.8), ({}, 0.8)):
        assert prepared.solve(d=d, **changes).x == pytest.approx(np.full(n, x), rel=1e-12)


@pytest.mark.parametrize("factor", [1e-30, 1e-6, 1e12])
@pytest.mark.parametrize("kind", ["qp", "lsq"])
def test_new_matrices_may_have_other_units(kind, factor):
    problem = mpc(20, kind)
    prepared, name = qb.prepare(problem), "C" if kind == "lsq" else "P"
    x = qb.solve(problem, "clarabel").x
    rows = {key: factor * getattr(problem, key) for key in ("G", "h", "h_lower")}
    for changes in ({}, rows, {name: factor * getattr(problem, name)}, {}):
        assert prepared.solve(**changes).x == pytest.approx(x, abs=1e-9)


def test_a_tiny_slope_along_a_flat_direction_is_unbounded():
    P, q = sp.diags_array(np.append(np.ones(59), 0)), np.append(np.full(59, 1e12), 1e-12)
    assert qb.prepare(qb.QP(P, q)).solve().status == "unbounded"


def test_a_shape_or_a_dense_matrix_that_stays_is_kept():
    fit = mpc(20, "lsq")
    prepared = qb.prepare(fit)
    assert [prepared.solve(ridge=r).attempts[0].fused for r in (0.1, 0.2, 0.3)][1:] == [True, True]
    prepared = qb.prepare(qb.QP(np.eye(3), [1, -1, 2], lb=0))
    steps = [prepared.solve(P=2 * np.eye(3)) for _ in range(3)]
    assert [step.x.tolist() for step in steps] == [pytest.approx([0, 0.5, 0])] * 3
    assert steps[-1].attempts[0].iterations == 0


def test_a_batch_of_planes_on_which_an_indefinite_cost_is_convex():
    """½(x² − y²) on y = ax + 1 is least at x = a/(1 − a²)."""
    slopes = np.array([0.0, 0.5, 2.0])
    A = np.stack([-slopes, np.ones(3)], axis=1)[:, None]
    batch = qb.solve_batch(qb.QP(np.diag([1.0, -1]), None, A=A[0], b=1), A=A)
    assert batch.status.tolist() == ["optimal", "optimal", "failed"]
    assert batch.x[:2, 0] == pytest.approx([0, 2 / 3])
