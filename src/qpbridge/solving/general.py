"""The general path: an `Effort` on the problem with its cones balanced."""

from dataclasses import replace

import numpy as np

from qpbridge.problem.answers import Point, Status, point_from
from qpbridge.problem.base import Problem
from qpbridge.problem.solution import Solution
from qpbridge.solving.attempts import Effort, Pipelines
from qpbridge.solving.config import Config
from qpbridge.verify.balance import Parabolas
from qpbridge.verify.limits import Limits
from qpbridge.verify.optimality import assess

# The first balance is a guess from the data, and each later one comes from an answer.
MOST_BALANCES = 3


def solve_generally(
    problem: Problem,
    config: Config,
    began: float,
    start: Point | None,
    pipelines: Pipelines | None = None,
) -> Solution:
    with np.errstate(all="ignore"):
        parabolas = Parabolas.of(problem)
        if parabolas is None:
            return Effort(problem, config, began, pipelines=pipelines).solve(start)
        gains, earlier = parabolas.expected_gains(), list[Solution]()
        while True:
            guess = start and replace(start, z_cone=parabolas.carry(1.0 / gains, start.z_cone))
            effort = Effort(parabolas.balanced(gains), config, began, pipelines=pipelines)
            solution = effort.solve(guess)
            earlier.append(solution)
            better = gains if solution.x is None else parabolas.gains_at(solution.x, gains)
            if (better == gains).all() or solution.status is Status.LIMIT:
                break
            point = point_from(problem, solution, "solution")
            point = replace(point, z_cone=parabolas.carry(gains / better, point.z_cone))
            report = assess(Limits(parabolas.balanced(better)), point, config.tol, None).report
            if report.ok:
                break
            if len(earlier) == MOST_BALANCES:
                solution.status, solution.message = Status.INACCURATE, report.message
                break
            gains, start = better, None
    if solution.z_cone is not None:
        solution.z_cone = parabolas.carry(gains, solution.z_cone)
    solution.certificate = parabolas.carry_proof(gains, solution.certificate)
    solution.attempts = tuple(attempt for item in earlier for attempt in item.attempts)
    solution.timings = solution.timings._replace(backend=sum(s.timings.backend for s in earlier))
    return solution
