import subprocess
import sys

import numpy as np
import pytest

import qpbridge as qb
from helpers import assert_matches
from qpbridge.testing import planted

SOLVERS = ["daqp", "ecos", "highs", "osqp", "piqp", "QPALM", "quadprog", "scs"]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("kind", "singular", "status"),
    [
        *((kind, singular, "optimal") for kind in ("qp", "lsq") for singular in (False, True)),
        ("qp", False, "infeasible"),
        ("qp", True, "unbounded"),
    ],
)
def test_planted_answers(solver, kind, singular, status, capfd):
    case = planted(kind, singular=singular, status=status)
    assert_matches(case, qb.solve(case.problem, f"qpsolvers:{solver}"))
    assert capfd.readouterr() == ("", "")


def test_options_and_limits_reach_the_solver():
    problem = planted("qp", n=30).problem
    assert qb.solve(problem, "qpsolvers:qpalm", max_iter=1).status == "limit"
    options = {"qpsolvers:QPALM": {"max_iter": 1}}
    assert qb.solve(problem, "qpsolvers:qpalm", options=options).status == "limit"


def test_errors_name_the_remedy():
    problem = qb.QP(np.eye(2), [1, 1])
    with pytest.raises(qb.ConfigError, match="did you mean 'qpalm'"):
        qb.solve(problem, "qpsolvers:qplam")
    with pytest.raises(qb.BackendNotInstalledError, match=r"qpsolvers\[nppro\]"):
        qb.solve(problem, "qpsolvers:nppro")
    with pytest.raises(qb.UnsupportedError, match="second-order cones"):
        qb.solve(planted("socp").problem, "qpsolvers:qpalm")


INSTALLED = """
import qpbridge as qb
from qpbridge.compat.qpsolvers import install

def solve():
    solution = qb.solve(qb.QP(1, -3, ub=1), "qpsolvers:qpalm", refine=False)
    print(solution.status, solution.attempts[-1].backend)

{}
import qpsolvers
print(qpsolvers.__name__)
"""


@pytest.mark.parametrize("order", ["install(); solve()", "solve(); install()"])
def test_it_reaches_the_real_package_beside_the_drop_in(order):
    printed = subprocess.check_output([sys.executable, "-c", INSTALLED.format(order)], text=True)
    assert printed.split() == ["optimal", "qpsolvers:qpalm", "qpbridge.compat.qpsolvers"]
