"""Every kind of problem on every backend, against planted answers."""

from itertools import product

import numpy as np
import pytest

import qpbridge as qb
from helpers import BACKENDS, CONE_BACKENDS, assert_matches
from qpbridge.testing import planted

WITH_CONES = ["auto", *CONE_BACKENDS, "cvxpy:SCS"]
KINDS = [
    (kind, singular, sparse, status)
    for kind, singular, sparse, status in product(
        ["lsq", "qp", "lp", "socp"],
        [False, True],
        [False, True],
        ["optimal", "infeasible", "unbounded"],
    )
    if (singular or kind != "lp") and (status != "unbounded" or (singular and kind != "lsq"))
]


def cases(kind, singular, sparse, status, seeds=3):
    for seed in range(seeds):
        yield planted(kind, seed, n=6 + 5 * seed, singular=singular, sparse=sparse, status=status)


@pytest.mark.parametrize("backend", sorted({*BACKENDS, *WITH_CONES, "cvxpy:HIGHS", "closed_form"}))
@pytest.mark.parametrize(("kind", "singular", "sparse", "status"), KINDS)
def test_planted_answer_or_a_reason(backend, kind, singular, sparse, status):
    for case in cases(kind, singular, sparse, status, 1 if "cvxpy" in backend else 3):
        if kind == "socp" and backend not in WITH_CONES:
            with pytest.raises(qb.UnsupportedError, match="second-order cones"):
                qb.solve(case.problem, backend)
        elif backend == "closed_form":
            with pytest.raises(qb.UnsupportedError, match="more than two inequalities"):
                qb.solve(case.problem, backend)
        else:
            assert_matches(case, qb.solve(case.problem, backend))


@pytest.mark.parametrize(("kind", "singular", "sparse", "status"), KINDS)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_cvxpy_agrees(kind, singular, sparse, status):
    for case in cases(kind, singular, sparse, status, 2):
        exported = qb.to_cvxpy(case.problem)
        exported.solve("CLARABEL")
        assert exported.status.removesuffix("_inaccurate") == status
        if status == "optimal":
            assert exported.value == pytest.approx(case.objective, rel=1e-6, abs=1e-6)
            assert case.problem.objective(exported.var_dict["x"].value) == pytest.approx(
                exported.value
            )


@pytest.mark.parametrize(
    "via", ["norm_epigraph", "rotated_cone", "cones_only", "null_space", "proximal"]
)
@pytest.mark.parametrize("kind", ["lsq", "qp", "socp"])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("backend", CONE_BACKENDS)
def test_forced_routes(backend, via, kind, sparse):
    for case in cases(kind, False, sparse, "optimal", 2):
        solution = qb.solve(case.problem, backend, via=[via])
        assert via in solution.route
        assert_matches(case, solution)


@pytest.mark.parametrize(
    ("kind", "singular"), [("qp", False), ("qp", True), ("lsq", True), ("lp", True)]
)
def test_a_pure_cone_qp_goes_back_to_osqp(kind, singular):
    case = planted(kind, singular=singular)
    pure = qb.plan(case.problem, "clarabel", via=["cones_only"]).problem
    assert (pure.P, len(pure.h), len(pure.b), pure.traits.bounds) == (None, 0, 0, 0)
    solution = qb.solve(pure, "osqp").raise_for_status()
    assert "simplify_cones" in solution.route
    assert case.problem.objective(solution.x[: case.problem.n]) == pytest.approx(case.objective)
    assert_matches(case, qb.solve(case.problem, "osqp", via=["cones_only", "simplify_cones"]))


def test_the_chain_to_nnls_is_visible():
    route = qb.plan(planted("qp").problem, "nnls").route
    chain = ["qp_to_lsq", "null_space", "least_distance", "ldp_to_nnls"]
    assert [name for name in route if name in chain] == chain
    assert qb.plan(qb.LSQ(np.ones((2, 3)), [1, 2], lb=0), "nnls").route == ()
