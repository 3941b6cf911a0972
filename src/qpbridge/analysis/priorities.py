"""`solve_in_order`: strict priorities."""

from collections.abc import Iterable
from typing import Unpack

import numpy as np

from qpbridge.problem.answers import Status
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Backend, ConfigSource, resolve
from qpbridge.solving.minimisers import over_minimisers, scale_of_columns
from qpbridge.solving.settings import Settings
from qpbridge.solving.solve import solve_with


def solve_in_order(
    problems: Iterable[Problem],
    backend: Backend = None,
    *,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> tuple[Solution, ...]:
    """Minimise each problem over the minimisers of those before it.

    Args:
        problems: `LSQ`s, `QP`s or `SOCP`s in the same variables, the most important first. The
            constraints of a level hold for all later ones.
        backend: As in `solve`.
        config: As in `solve`.
        **settings: As in `solve`. They hold for each level.

    Returns:
        A `Solution` for each level, whose last has the x that you want. A level that is not
            `optimal` is the last. In `z`, `y` and `z_cone` a level's own constraints come first,
            then those that it inherits.

    Examples:
        >>> import qpbridge as qb
        >>> reach = qb.LSQ([[1, 1]], [2], ub=[0.5, 9])  # first: x₀ + x₁ = 2
        >>> rest = qb.LSQ([[1, 0], [0, 1]], [0, 0])  # then: stay near 0
        >>> qb.solve_in_order([reach, rest])[-1].x.round(9)
        array([0.5, 1.5])
    """
    levels, resolved = _checked(problems), resolve(backend, config, settings)
    with np.errstate(all="ignore"):
        scale = scale_of_columns(levels)
    solutions, stated = [solve_with(levels[0], resolved)], levels[0]
    for level in levels[1:]:
        if solutions[-1].status is not Status.OPTIMAL:
            break
        stated = over_minimisers(level, stated, solutions[-1], resolved, scale)
        solutions.append(solve_with(stated, resolved))
    return tuple(solutions)


def _checked(problems: Iterable[Problem]) -> list[Problem]:
    if not isinstance(problems, Iterable):
        raise ProblemError(f"expected a list of problems, not {type(problems).__name__}")
    levels = list(problems)
    if not levels:
        raise ProblemError("the list of problems is empty")
    for k, level in enumerate(levels):
        require_problem(level)
        if level.n != levels[0].n:
            raise ProblemError(
                f"problem {k} has {level.n} variables but problem 0 has {levels[0].n}"
            )
    return levels
