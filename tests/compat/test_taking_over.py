"""`install` and `register` change a whole process, so each case runs in one of its own."""

import os
import subprocess
import sys
from textwrap import dedent

INSTALL = "from qpbridge.compat.qpsolvers import install\n"
REGISTER = "from qpbridge.compat.cvxpy import register\n"


def run(*parts, **environment):
    program = "import numpy as np, pytest, qpbridge as qb\n" + "".join(map(dedent, parts))
    settings = os.environ | environment
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, env=settings)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


def test_every_way_to_import_gives_ours():
    run(INSTALL, """
        install(); install()
        import qpsolvers, qpsolvers.conversions, qpsolvers.utils
        from qpsolvers import *
        from qpsolvers import osqp_solve_qp, nppro_solve_qp
        from qpsolvers.exceptions import ProblemError
        from qpsolvers.problem import Problem
        from qpsolvers.solution import Solution
        from qpsolvers.solve_qp import solve_qp
        from qpsolvers.solvers import solve_function
        from qpsolvers.solvers.daqp_ import daqp_solve_problem
        import qpsolvers.solvers.osqp_
        assert qpsolvers.solvers.osqp_.osqp_solve_qp is osqp_solve_qp
        from qpsolvers.warnings import SparseConversionWarning
        assert qpsolvers is qb.compat.qpsolvers and qpsolvers.__version__.startswith("4.")
        assert osqp_solve_qp(np.eye(1), np.ones(1), np.eye(1), -2 * np.ones(1)) == pytest.approx(-2)
        assert isinstance(solve_function["piqp"](Problem(np.eye(1), np.ones(1))), Solution)
        assert nppro_solve_qp is None
        with pytest.raises(ProblemError, match="q must be a vector"):
            Problem(np.eye(2), np.eye(2))
    """)  # fmt: skip


def test_after_the_real_one_was_imported():
    run(INSTALL, """
        from qpsolvers import solve_qp
        with pytest.raises(qb.ConfigError, match="__main__ would go on calling the real one"):
            install()
        del solve_qp
        install()
        from qpsolvers.problem import Problem
        assert Problem is qb.compat.qpsolvers.Problem
    """)  # fmt: skip


def test_the_config_can_choose_the_backend():
    run(INSTALL, """
        from qpbridge.compat.qpsolvers import Problem, solve_problem
        def backend(solver, **options):
            found = solve_problem(Problem(np.eye(2), np.ones(2)), solver, **options)
            return found.extras["solution"].backend
        install()
        assert backend("osqp") == "osqp"
        install(use_config=True)
        assert backend("osqp", rho=1.0) == backend("qpoases", max_wsr=5) == "piqp"
        with qb.use(backend="clarabel"):
            assert backend("osqp") == "clarabel"
    """, QPBRIDGE_BACKEND="piqp")  # fmt: skip


def test_the_name_in_cvxpy():
    run(REGISTER, """
        import cvxpy as cp
        register("piqp"); register("osqp")
        assert cp.installed_solvers().count("QPBRIDGE") == 1
        x = cp.Variable(2)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [x <= 1])
        assert problem.solve(solver="QPBRIDGE") == pytest.approx(2)
        assert problem.solver_stats.extra_stats.backend == "osqp"
        register("daqp")
        problem.solve(solver="QPBRIDGE")
        assert problem.solver_stats.extra_stats.backend == "daqp"
        problem.solve()
        assert problem.solver_stats.solver_name == "OSQP"
    """)  # fmt: skip


def test_workers_behave_as_their_parent_does():
    run(INSTALL, REGISTER, """
        from joblib import Parallel, delayed
        def backends():
            import cvxpy as cp, qpsolvers
            problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(2) - 1)))
            problem.solve(solver="QPBRIDGE")
            found = qpsolvers.solve_problem(qpsolvers.Problem(np.eye(1), np.ones(1)), "osqp")
            return problem.solver_stats.extra_stats.backend, found.extras["solution"].backend
        assert Parallel(2)([delayed(abs)(-1)]) == [1]  # these workers are from before the calls
        register("daqp"); install(use_config=True)
        assert Parallel(2)([delayed(backends)()]) == [("daqp", "piqp")]
        with Parallel(2) as open_pool:
            assert open_pool([delayed(abs)(-1)]) == [1]
            register("osqp")
            assert open_pool([delayed(backends)()] * 2) == [("osqp", "piqp")] * 2
    """, QPBRIDGE_BACKEND="piqp")  # fmt: skip
