"""Strict priorities against null-space projection and planted answers."""

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import BACKENDS, rescaled, violation


def tasks(random, n, shapes):
    """Return (C, d) for each (rows, rank)."""
    return [
        (random.standard_normal((m, r)) @ random.standard_normal((r, n)), random.standard_normal(m))
        for m, r in shapes
    ]


def projected(stack):
    n = stack[0][0].shape[1]
    x, free = np.zeros(n), np.eye(n)
    for C, d in stack:
        U, s, Vt = np.linalg.svd(C @ free)
        rank = (s > 1e-9).sum()
        x = x + free @ Vt[:rank].T @ (U[:, :rank].T @ (d - C @ x) / s[:rank])
        free = free @ Vt[rank:].T
    return x


def as_qp(C, d, **rows):
    return qb.QP(C.T @ C, -C.T @ d, **rows)


@pytest.mark.parametrize("kind", [qb.LSQ, as_qp])
@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("seed", range(3))
def test_null_space_projection(kind, backend, seed):
    random = np.random.default_rng(seed)
    stack = tasks(random, 14, [(6, 3), (5, 4), (3, 3)])
    stack.insert(2, (np.vstack([stack[0][0][:2], np.eye(14)[:1]]), np.ones(3)))  # in conflict
    stack.append((np.eye(14), np.zeros(14)))
    store = sp.csr_array if seed == 2 else np.asarray
    rows = {"lb": -1e3, "ub": 1e3} if seed else {}
    solutions = qb.solve_in_order([kind(store(C), d, **rows) for C, d in stack], backend)
    assert [s.status for s in solutions] == ["optimal"] * 5
    assert solutions[-1].x == pytest.approx(projected(stack), abs=1e-7)


def planted_stack(seed, n=12):
    """Return levels and the last minimiser. Each level presses on new constraints, and on old."""
    random = np.random.default_rng(seed)
    x, G = random.standard_normal(n), random.standard_normal((6, n))
    h = G @ x + [0, 0, 0, 0, 1, 1]
    lb = x - np.append(0.0, np.ones(n - 1))
    levels, earlier = [], np.zeros((0, n))
    for k, (rows, pressed) in enumerate([(2, [0]), (2, [1, 2]), (n, [3])]):
        force = random.uniform(0.5, 1.5, len(pressed)) @ G[pressed] - (k == 1) * np.eye(n)[0]
        force = force + random.standard_normal(len(earlier)) @ earlier
        C = np.vstack([force, random.standard_normal((rows, n))])
        C = np.vstack([C, C[1] + C[2]])
        d = C @ x + np.eye(len(C))[0]  # so the gradient at x is −force
        own = {"G": G, "h": h, "lb": lb} if k == 0 or seed % 2 else {}
        levels.append((as_qp if (seed // 2 + k) % 2 else qb.LSQ)(C, d, **own))
        earlier = np.vstack([earlier, C])
    return levels, x


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("seed", range(4))
def test_planted_answers_with_active_inequalities(backend, seed):
    levels, x = planted_stack(seed)
    solutions = qb.solve_in_order(levels, backend)
    assert [s.status for s in solutions] == ["optimal"] * 3
    assert solutions[-1].x == pytest.approx(x, abs=1e-7)
    for level, solution in zip(levels, solutions, strict=True):
        assert solution.objective == pytest.approx(level.objective(x), rel=1e-9, abs=1e-9)
        assert violation(level, solutions[-1].x) < 1e-10


@pytest.mark.parametrize("seed", range(6))
def test_units_do_not_matter(seed):
    levels, x = planted_stack(seed)
    random = np.random.default_rng(seed)
    columns = 2.0 ** random.integers(-15, 16, len(x))
    scaled = [
        rescaled(p, columns, 2.0 ** random.integers(-9, 9, len(p.h)), np.ones(0), 2.0 ** (20 * k))
        for k, p in enumerate(levels, -1)
    ]
    assert columns * qb.solve_in_order(scaled)[-1].x == pytest.approx(x, abs=1e-6)


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
def test_linear_programs_in_order(backend):
    first = qb.QP(None, [-1, -1, 0], G=[[1, 1, 0]], h=1, lb=0, ub=[0.75, 1, 4])
    levels = [first, qb.QP(None, [-1, 0, 0]), qb.LSQ(np.eye(3), [9, 9, 9])]
    assert qb.solve_in_order(levels, backend)[-1].x == pytest.approx([0.75, 0.25, 4])


@pytest.mark.parametrize("kind", [qb.LSQ, as_qp])
@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
def test_a_task_that_is_met_at_zero_binds_no_inequality(kind, backend):
    rows = {"G": [[0, 2, 0, -1], [0, 2, 2, -2]], "h": [-1, 0], "lb": -1, "ub": 1}
    levels = [kind(np.eye(1, 4), np.zeros(1), **rows), qb.LSQ(np.eye(4), [-1, -2, -1, 0])]
    assert qb.solve_in_order(levels, backend)[-1].x == pytest.approx([0, -1, -1, 0], abs=1e-8)


def test_rows_that_are_rounding_constrain_nothing():
    reach = qb.LSQ([[1, 1, 0], [np.cos(np.pi / 2), 0, np.sin(np.pi)]], [2, 0])
    assert qb.solve_in_order([reach, qb.LSQ(np.eye(3), [0, 0, 5])])[-1].x == pytest.approx(
        [1, 1, 5]
    )


def test_a_cost_that_is_convex_only_on_its_equalities():
    first = qb.QP([[1, 0, 0], [0, 0, 1], [0, 1, 0]], [-1, 0, 0], A=[[0, 0, 1]], b=0)
    assert qb.solve_in_order([first, qb.LSQ(np.eye(3), [5, 5, 5])])[-1].x == pytest.approx(
        [1, 5, 0]
    )


@pytest.mark.parametrize(
    ("q", "x"), [([0, 0, 0], [0.6, 0.8, 7]), ([-1, 0, 0], [1, 0, 7]), ([3, 4, 0], [-0.6, -0.8, 7])]
)
def test_a_cone_is_inherited(q, x):
    levels = [qb.SOCP(q, qb.Cone(np.eye(3)[:2], e=1)), qb.LSQ(np.eye(3), [3, 4, 7])]
    last = qb.solve_in_order(levels)[-1]
    assert last.x == pytest.approx(x, abs=1e-9)
    assert last.objective == pytest.approx(levels[1].objective(x))


@pytest.mark.parametrize(("q", "x"), [([1, -1, 0], [3, 3, 0]), ([1, 0, 0], [0, 0, 0])])
def test_a_ray_or_the_apex_of_a_cone(q, x):
    levels = [qb.SOCP(q, qb.Cones(np.eye(3), np.zeros(3), 3)), qb.LSQ(np.eye(3), [2, 4, 7])]
    assert qb.solve_in_order(levels)[-1].x == pytest.approx(x, abs=1e-7)


def test_a_large_sparse_stack():
    n = 4000
    pairs = sp.kron(sp.eye(n // 2), [[1.0, 1.0]], "csr")
    first = qb.LSQ(sp.vstack([pairs, pairs]), np.repeat([1.0, 3.0], n // 2), ub=[0.5, 9] * (n // 2))
    last = qb.solve_in_order([first, qb.LSQ(sp.eye(n), np.zeros(n))])[-1]
    assert last.x == pytest.approx([0.5, 1.5] * (n // 2))


def test_a_level_that_fails_ends_the_list():
    first, last = qb.LSQ([[1, 1]], [2]), qb.LSQ(np.eye(2), [0, 0])
    for second, status in ((last.replace(ub=0), "infeasible"), (qb.QP(None, [1, 0]), "unbounded")):
        assert [s.status for s in qb.solve_in_order([first, second, last])] == ["optimal", status]


def test_a_level_keeps_its_names_and_its_own_multipliers_come_first():
    first = qb.LSQ([[1, 1]], [2], G=[[0, 1]], h=9)
    second = qb.LSQ(np.eye(2), [0, 0], G=[[1, 0]], h=0.5).with_names(x=["a", "b"], G=["cap"])
    last = qb.solve_in_order([first, second])[-1]
    assert last.by_name() == pytest.approx({"a": 0.5, "b": 1.5})
    assert last.by_name("z") == pytest.approx({"cap": 1.0, "inherited[0]": 0.0})


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ([], "empty"),
        (qb.QP(None, [0]), "a list of problems"),
        ([qb.QP(None, [0]), None], "expected an LSQ"),
        ([qb.QP(None, [0]), qb.QP(None, [0, 0])], "problem 1 has 2 variables"),
    ],
)
def test_bad_levels(levels, message):
    with pytest.raises(qb.ProblemError, match=message):
        qb.solve_in_order(levels)


@pytest.mark.parametrize("copies", [2, 1200])
def test_rows_that_differ_by_rounding_count_once_at_any_size(copies):
    """The first level's second row repeats its first, and its third is rounding."""
    task = np.array([[1, 1, 0], [0.1 * 3, 0.3, 0], [0, 0, 1e-17]])
    C, wish = sp.kron(sp.eye_array(copies), task, "csr"), np.tile([3.0, 1, 5], copies)
    levels = [qb.LSQ(C, np.tile([2, 0.6, 0], copies)), qb.LSQ(sp.eye_array(3 * copies), wish)]
    last = qb.solve_in_order(levels)[-1].raise_for_status()
    assert last.x == pytest.approx(np.tile([2, 0, 5], copies), abs=1e-9)
