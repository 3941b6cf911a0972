import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import assert_farkas, assert_optimal
from qpbridge.passes import Presolve

INF = np.inf


def problem(store=np.array, **constraints):
    stored = {
        k: store(np.array(v, dtype=float)) if k in "GA" else v for k, v in constraints.items()
    }
    return qb.QP(np.eye(3), [-5, -4, -3], **stored)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize(
    ("constraints", "inequalities", "equalities"),
    [
        ({"G": [[0, 0, 0], [1, 0, 0], [0, 1, 0]], "h": [1, INF, 1]}, 1, 0),
        ({"G": [[1, 2, 0], [0.1, 0.2, 0], [-3, -6, 0]], "h": [5, 0.1, 9]}, 1, 0),
        ({"G": [[-1, -2, 0], [3, 6, 0]], "h": [-1, 3]}, 0, 1),
        ({"G": [[1, 2, 0], [1, 2 + 1e-9, 0]], "h": [1, 1]}, 2, 0),
        ({"G": [[2, 2, 0]], "h": [7], "A": [[1, 1, 0]], "b": [1]}, 0, 1),
        ({"A": [[1, 1, 0], [0, 1, 1], [1, 2, 1]], "b": [0.1, 0.2, 0.3]}, 0, 2),
        ({"A": [[1, 1e-9, 1], [1, 0, 1]], "b": [1, 1]}, 0, 2),
        ({"G": [[1, 2, 1]], "h": [3], "A": [[1, 1, 0], [0, 1, 1]], "b": [1, 2]}, 0, 2),
    ],
)
def test_redundant_rows_go_and_multipliers_come_back(store, constraints, inequalities, equalities):
    source = problem(store, **constraints)
    rewrite = Presolve().apply(source)
    assert (len(rewrite.problem.h), len(rewrite.problem.b)) == (inequalities, equalities)
    assert_optimal(source, rewrite.restore(qb.solve(rewrite.problem)), 1e-6)


@pytest.mark.parametrize(
    "constraints",
    [
        {"G": [[1, 2, 0], [-2, -4, 0]], "h": [1, -2.001]},
        {"A": [[1, 2, 0], [3, 6, 0]], "b": [1, 4]},
        {"A": [[1, 1, 0], [0, 1, 1], [1, 2, 1]], "b": [1, 2, 2]},
        {"G": [[1, 2, 1]], "h": [2], "A": [[1, 1, 0], [0, 1, 1]], "b": [1, 2]},
    ],
)
def test_contradictory_rows_give_a_certificate_without_a_backend(constraints):
    source = problem(**constraints)
    solution = qb.solve(source, "quadprog", via="presolve")
    assert_farkas(source, solution.certificate)
    assert solution.timings.backend == 0


@pytest.mark.parametrize(
    ("constraints", "variables", "rows"),
    [
        ({"lb": [1, 0, 0], "ub": [1, 9, 9], "G": [[1, 1, 1]], "h": [3]}, 2, 1),
        ({"A": [[0, 2, 0], [1, 1, 1]], "b": [2, 3]}, 2, 1),
        ({"lb": 0, "G": [[0, -2, 0], [3, 0, 0]], "h": [-10, 0]}, 2, 0),
        ({"lb": [0.1, 0.2, 0], "ub": [0.1, 0.2, 1], "A": [[1, 1, 0]], "b": [0.3]}, 1, 0),
    ],
)
def test_fixed_variables_and_single_entries_go(constraints, variables, rows):
    source = problem(**constraints)
    rewrite = Presolve().apply(source)
    reduced = rewrite.problem
    assert (reduced.n, len(reduced.h) + len(reduced.b)) == (variables, rows)
    solution = qb.solve(reduced)
    assert_optimal(source, rewrite.restore(solution))
    assert solution.objective == pytest.approx(qb.solve(source).objective)


def test_huge_limits_are_left_out_when_the_backend_minds_them():
    source = problem(G=[[1, 1, 1], [1, 2, 3]], h=[1, 1e12], lb=-1e10)
    plan = qb.plan(source, "clarabel")
    assert (len(plan.problem.h), plan.problem.traits.bounds) == (1, 0)
    assert qb.plan(source, "active_set").route == ()
