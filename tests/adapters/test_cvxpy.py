import pytest

import qpbridge as qb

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
