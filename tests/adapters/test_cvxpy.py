import cvxpy as cp
import numpy as np
import osqp
import pytest
import scs

import qpbridge as qb
from helpers import assert_optimal
from qpbridge.extend import Request
from qpbridge.planning import registry
from qpbridge.testing import planted

PROBLEM = qb.QP([[2, 1], [1, 2]], [-3, -3], [1, 1], 1)


@pytest.mark.parametrize("name", ["cvxpy", "cvxpy:OSQP", "cvxpy:scs", "cvxpy:PIQP", "cvxpy:DAQP"])
def test_any_installed_solver(name):
    solution = qb.solve(PROBLEM, name)
    assert solution.backend == name
    assert [*solution.x, *solution.z] == pytest.approx([0.5, 0.5, 1.5])


def test_unknown_and_missing_solvers():
    with pytest.raises(qb.ConfigError, match="did you mean 'CLARABEL'"):
        qb.solve(PROBLEM, "cvxpy:CLARABELL")
    with pytest.raises(qb.BackendNotInstalledError, match=r"cvxpy\[MOSEK\]"):
        qb.solve(PROBLEM, "cvxpy:MOSEK")


def test_export_keeps_weights_and_the_ridge():
    problem = qb.LSQ([[1], [1]], [0, 4], weights=[1, 2], ridge=1)
    assert qb.to_cvxpy(problem).solve("CLARABEL") == pytest.approx(8)
    with pytest.raises(qb.NonConvexError):
        qb.to_cvxpy(qb.QP(-1, 0))


def test_multipliers_of_every_kind_of_constraint_come_back_unrefined():
    eye, inf = np.eye(9), np.inf
    cones = [qb.Cone(eye[4:6], e=1), qb.Cone(None, c=-eye[6], e=1), qb.Cone(eye[7:8], e=2)]
    problem = qb.SOCP(
        -np.array([5.0, -5, 5, 5, 3, 4, 5, 5, 5]),
        cones,
        eye[:2], [1, inf], eye[2], 1, [*[-inf] * 8, 2], [inf, inf, inf, 3, *[inf] * 4, 2],
        h_lower=[-inf, -2],
        P=eye,
    )  # fmt: skip
    point = registry.load("cvxpy").solve(problem, Request(accuracy=1e-10)).point
    assert point.x == pytest.approx([1, -2, 1, 3, 0.6, 0.8, 1, 2, 2], abs=1e-5)
    assert_optimal(problem, point, 1e-4)


@pytest.mark.parametrize("solver", ["CLARABEL", "HIGHS", "OSQP", "PIQP", "SCS"])
@pytest.mark.parametrize("kind", ["qp", "lp"])
def test_max_iter_stops_the_solve(solver, kind):
    problem = planted(kind, n=30, singular=kind == "lp").problem
    solution = qb.solve(problem, f"cvxpy:{solver}", max_iter=2)
    assert [solution.status, *(a.claimed for a in solution.attempts)] == ["limit", "limit"]


@pytest.mark.parametrize("solver", ["CLARABEL", "HIGHS", "OSQP", "SCS"])
def test_a_time_limit_is_reported_as_a_limit(solver):
    request = Request(accuracy=1e-9, time_limit=1e-9)
    outcome = registry.load(f"cvxpy:{solver}").solve(planted("qp", n=30).problem, request)
    assert outcome.status == "limit"


def test_cvxpy_s_own_keywords_are_options_too():
    options = {"canon_backend": "SCIPY", "ignore_dpp": True, "warm_start": True, "tol_feas": 1e-9}
    solution = qb.solve(PROBLEM, "cvxpy", options={"cvxpy": options})
    assert solution.raise_for_status().x == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    ("name", "canonical"),
    [("cvxpy", "cvxpy:CLARABEL"), ("cvxpy:osqp", "cvxpy:OSQP"), ("cvxpy:SCS", "cvxpy:SCS")],
)
def test_each_solver_has_one_canonical_name(name, canonical):
    assert registry.load(name).canonical_name == canonical


@pytest.mark.parametrize("solver", ["OSQP", "SCS"])
def test_ctrl_c_that_the_solver_caught_is_raised(solver, monkeypatch):
    chain = cp.reductions.solvers.solving_chain.SolvingChain
    solve = chain.solve_via_data

    def interrupted(*arguments):
        result = solve(*arguments)
        if solver == "OSQP":
            result.info.status_val = int(osqp.SolverStatus.OSQP_SIGINT)
        else:
            result["info"]["status_val"] = scs.SIGINT
        return result

    monkeypatch.setattr(chain, "solve_via_data", interrupted)
    with pytest.raises(KeyboardInterrupt):
        qb.solve(PROBLEM, f"cvxpy:{solver}")
