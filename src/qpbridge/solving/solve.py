"""`solve`."""

from typing import Unpack

from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Backend, ConfigSource, resolve
from qpbridge.solving.session import Session
from qpbridge.solving.settings import Settings

solve_with = Session().solve


def solve(
    problem: Problem,
    backend: Backend = None,
    *,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> Solution:
    """Solve a problem, and check the answer against the problem as it was stated.

    Args:
        problem: An `LSQ`, a `QP` or an `SOCP`.
        backend: A name, or a list of names to try in order. The default, "auto", chooses.
        config: Settings, as a `Config`, a dict, or the path of a TOML file.
        **settings: Those that `Config` lists, such as `tol` and `time_limit`. They override
            `config`.

    Returns:
        A `Solution`. Its `status` says how the solve ended; an infeasible problem raises nothing.

    Raises:
        ProblemError: The problem is not convex.
        UnsupportedError: The backend cannot take the problem in any form.

    Examples:
        >>> import qpbridge as qb
        >>> solution = qb.solve(qb.QP([[2, 1], [1, 2]], [-3, -3], ub=0.5), "osqp")
        >>> print(solution.status, solution.x)
        optimal [0.5 0.5]
    """
    if not isinstance(problem, Problem):
        require_problem(problem)
    return solve_with(problem, resolve(backend, config, settings))
