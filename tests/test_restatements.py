"""One question gets one verdict: whatever the storage, the entry point or the neighbours."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from field_cases import FIELD_CASES, beside, field_case, tied, verdict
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
@pytest.mark.parametrize("kind", ["lp", "qp", "lsq", "socp"])
def test_a_row_that_never_binds_changes_nothing(kind, backend):
    case = planted(kind)
    solution = qb.solve(tied(case.problem, 1000), backend).raise_for_status()
    assert solution.x[: case.problem.n] == pytest.approx(case.point.x, abs=1e-6)
    assert solution.x[case.problem.n :] == pytest.approx(1, abs=1e-6)
    infeasible = planted(kind, status="infeasible").problem
    assert qb.solve(tied(infeasible, 1000), backend).status == "infeasible"


ENTRY_POINTS = {
    "solve": lambda problem, **limit: qb.solve(problem, **limit).status,
    "prepare": lambda problem, **limit: qb.prepare(problem, **limit).solve().status,
    "step": lambda problem, **limit: qb.prepare(problem, **limit).solve(q=-problem.q).status,
    "batch": lambda problem, **limit: qb.solve_batch(problem, q=[problem.q], **limit)[0].status,
    "batch of matrices": lambda problem, **limit: (
        qb.solve_batch(problem, P=[problem.P], **limit)[0].status
    ),
}


@pytest.mark.parametrize("backend", ["auto", "active_set", "piqp"])
@pytest.mark.parametrize("time_limit", [0, 1e-9])
@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_a_time_limit_holds_at_every_entry_point(entry, time_limit, backend):
    random, n = np.random.default_rng(0), 60
    G = random.normal(size=(4 * n, n))
    problem = qb.QP(np.eye(n), 1000 * random.normal(size=n), G, np.ones(4 * n))
    assert ENTRY_POINTS[entry](problem, backend=backend, time_limit=time_limit) == "limit"
    assert ENTRY_POINTS[entry](problem, backend=backend, time_limit=600) == "optimal"


@pytest.mark.parametrize("backend", ["auto", "clarabel"])
@pytest.mark.parametrize(("enlarge", "by"), [(beside, 0.0), (beside, 0.5), (tied, 1000)])
def test_neighbours_hide_neither_a_slow_ray_nor_a_narrow_contradiction(enlarge, by, backend):
    falls = enlarge(qb.QP(None, [-1 - 1e-9, 1], [[1, -1]], 1, lb=0), by)
    solution = qb.solve(falls, backend)
    assert solution.status == "unbounded"
    assert_ray(falls, solution.certificate.ray, 1e-6)
    misses = enlarge(qb.QP(np.eye(2), [0, 0], [[1, -1], [-1, 1]], [1, -1.0001], lb=1e5), by)
    solution = qb.solve(misses, backend)
    assert solution.status == "infeasible"
    assert_farkas(misses, solution.certificate, 1e-6)
