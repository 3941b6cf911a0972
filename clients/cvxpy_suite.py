"""CVXPY's shipped tests, once with Clarabel forced as the solver and once with qpbridge.

Only LPs, QPs and SOCPs are forced, and a test counts if it solves at least one. Run as a script,
this fails if a test passes on Clarabel alone, for no known reason. It is also the pytest plugin
that does the forcing.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import cvxpy as cp
import pytest

# These test a particular solver, or start other programs.
LEFT_OUT = ("nlp_tests", "test_openmp_conflict.py", "test_conic_solvers.py", "test_copt_write.py")
LEFT_OUT += ("test_clarabel.py", "test_clarabel_warm_start.py", "test_gurobi_write.py")

# Why a test may pass on Clarabel alone, by a part of its name.
KNOWN = {
    "test_basic_minimum": "the bisection needs a point strictly inside a bound",
    "test_flip_bounds": "the bisection needs a point strictly inside a bound",
    "TestDqcp::test_min": "the bisection needs a point strictly inside a bound",
    "multiply_solver_failure": "it expects the solver to fail",
    "test_matrix_lp": "it expects one of many minimisers",
    "test_approx_warning": "CVXPY warns only for solvers that have power cones",
    "test_3_approx_complex": "rows that are only rounding make the problem infeasible",
}

# Keywords of `solve` that are not a solver's own.
CVXPY_OWN = ("warm_start", "canon_backend", "enforce_dpp", "ignore_dpp", "use_quad_obj")

forced, outcomes = [], {}


def pytest_configure():
    from qpbridge.compat.cvxpy import register

    register()
    solve, solver = cp.Problem._solve, os.environ["FORCED_SOLVER"]

    def forcing(problem, *arguments, **keywords):
        special = any(keywords.get(word) for word in ("gp", "qcp", "nlp", "requires_grad"))
        if special or not suits(problem):
            return solve(problem, *arguments, **keywords)
        forced.append(problem)
        return solve(problem, solver, **{k: v for k, v in keywords.items() if k in CVXPY_OWN})

    cp.Problem._solve = forcing


def suits(problem):
    copy = cp.Problem(problem.objective, problem.constraints)
    try:
        return not copy.is_mixed_integer() and bool(copy.get_problem_data("QPBRIDGE"))
    except Exception:  # noqa: BLE001  (the test is about that error, or the cones are others)
        return False


def pytest_runtest_logreport(report):
    if report.when == "call" and forced:
        outcomes[report.nodeid] = outcomes.get(report.nodeid, True) and report.passed
    if report.when == "teardown":
        forced.clear()


@pytest.hookimpl(trylast=True)
def pytest_sessionfinish():
    Path(os.environ["OUTCOMES"]).write_text(json.dumps(outcomes))


def passing(solver):
    tests = Path(cp.__file__).parent / "tests"
    with tempfile.TemporaryDirectory() as folder:
        found = Path(folder) / "outcomes.json"
        settings = {"FORCED_SOLVER": solver, "OUTCOMES": str(found)}
        options = "-m pytest -p cvxpy_suite -p no:cacheprovider --continue-on-collection-errors"
        ignored = [f"--ignore={tests / name}" for name in LEFT_OUT]
        subprocess.run(
            [
                sys.executable,
                *options.split(),
                "-c",
                os.devnull,
                "--rootdir",
                tests,
                *ignored,
                tests,
            ],
            env=os.environ | settings | {"PYTHONPATH": str(Path(__file__).parent.resolve())},
            cwd=folder,
            capture_output=True,
        )
        return {name for name, passed in json.loads(found.read_text()).items() if passed}


if __name__ == "__main__":
    theirs, ours = passing("CLARABEL"), passing("QPBRIDGE")
    print(f"CVXPY {cp.__version__}: {len(ours)} pass on qpbridge, and {len(theirs)} on Clarabel")
    reasons = {
        name: next((why for part, why in KNOWN.items() if part in name), None)
        for name in sorted(theirs - ours)
    }
    for name, reason in reasons.items():
        print(f"only on Clarabel: {name}: {reason or 'NOT EXPLAINED'}")
    sys.exit(None in reasons.values() or not theirs)
