"""One question gets one verdict: whatever the storage, the entry point or the neighbours."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from field_cases import FIELD_CASES, beside, field_case, verdict
from helpers import assert_farkas, assert_matches, assert_ray
from qpbridge.testing import planted

PLANTED = set(product(("lp", "qp", "lsq", "socp"), ("optimal", "infeasible", "unbounded")))
PLANTED.remove(("lsq", "unbounded"))


def stored(problem, how):
    names = [name for name in ("P", "C", "G", "A") if getattr(problem, name, None) is not None]
    return problem.replace(**{name: how(sp.csr_array(getattr(problem, name))) for name in names})


def restatements(problem, backend):
    name = "d" if isinstance(problem, qb.LSQ) else "q"
    vector, prepared = np.array(getattr(problem, name)), qb.prepare(problem, backend)
    yield qb.solve(stored(problem, lambda M: M), backend)
    yield qb.solve(stored(problem, lambda M: M.toarray()), backend)
    yield qb.solve(problem, backend, time_limit=600)
    yield prepared.solve()
    yield prepared.solve(**{name: vector})
    yield qb.solve_batch(problem, backend, **{name: vector[None]})[0]


def own_part(problem, solution):
    if solution.status == "optimal":
        assert solution.x[problem.n :] == pytest.approx(1, abs=1e-7)
        solution.x = solution.x[: problem.n]
        solution.objective = problem.objective(solution.x)
    return solution


@pytest.mark.parametrize("backend", ["auto", "clarabel"])
@pytest.mark.parametrize("path", FIELD_CASES, ids=lambda path: path.stem)
def test_field_cases(path, backend):
    problem, expect = field_case(path)
    solutions = list(restatements(problem, backend))
    if not problem.traits.indefinite:  # which is refused beyond 5,000 variables
        solutions.append(own_part(problem, qb.solve(beside(problem), backend)))
    assert [verdict(problem, solution, expect) for solution in solutions] == ["right"] * len(
        solutions
    )
    assert len({solution.status for solution in solutions}) == 1


@pytest.mark.parametrize("backend", ["auto", "clarabel"])
@pytest.mark.parametrize(("kind", "status"), sorted(PLANTED))
def test_planted_problems(kind, status, backend):
    case = planted(kind, status=status, singular=status == "unbounded")
    for solution in restatements(case.problem, backend):
        assert_matches(case, solution)
    assert qb.solve(beside(case.problem), backend).status == status


@pytest.mark.parametrize("backend", ["auto", "clarabel"])
@pytest.mark.parametrize("coupling", [0.0, 0.5])
def test_neighbours_hide_neither_a_slow_ray_nor_a_narrow_contradiction(coupling, backend):
    falls = beside(qb.QP(None, [-1 - 1e-9, 1], [[1, -1]], 1, lb=0), coupling)
    solution = qb.solve(falls, backend)
    assert solution.status == "unbounded"
    assert_ray(falls, solution.certificate.ray, 1e-6)
    misses = beside(qb.QP(np.eye(2), [0, 0], [[1, -1], [-1, 1]], [1, -1.0001], lb=1e5), coupling)
    solution = qb.solve(misses, backend)
    assert solution.status == "infeasible"
    assert_farkas(misses, solution.certificate, 1e-6)


def test_an_answer_that_the_budget_leaves_unconfirmed_says_so():
    """The distances to 4,000 points on a circle are least from its centre."""
    count = 4000
    angles, rows = 2 * np.pi * np.arange(count) / count, np.arange(3 * count)
    columns = np.column_stack([2 + np.arange(count), np.tile([0, 1], (count, 1))]).ravel()
    offset = np.column_stack([0 * angles, np.cos(angles), np.sin(angles)]).ravel()
    cones = qb.Cones(sp.csr_array((np.ones(3 * count), (rows, columns))), offset, [3] * count)
    problem = qb.SOCP(np.append([0, 0], np.ones(count)), cones)
    solution = qb.solve(problem, tol=1e-4, refine=False)
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(count, rel=1e-4))
    assert "the budget ended" in solution.message
