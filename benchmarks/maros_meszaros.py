"""Statuses and absolute residuals on the Maros-Mészáros QPs, beside solvers called directly.

Takes about an hour. Name some of the solvers on the command line to run only those.
"""

import sys
from time import perf_counter

from threadpoolctl import threadpool_limits

import qpbridge as qb
from scoring import directly, maros_meszaros, matches, peer_settings, residual
from timing import table

SECONDS = 120
SOLVERS = ("qpbridge", "piqp", "clarabel", "osqp")


def run(problem, solver, tolerance):
    if solver != "qpbridge":
        threads = {"max_threads": 1} if solver == "clarabel" else {}
        return directly(problem, solver, **peer_settings(solver, tolerance, SECONDS), **threads)
    began = perf_counter()
    solution = qb.solve(problem, abs_tol=tolerance, time_limit=SECONDS, threads=1)
    assert solution.status not in ("infeasible", "unbounded")
    return solution, solution.status == "optimal", perf_counter() - began


def score(solver, tolerance):
    right, wrong, missed, total = 0, [], [], 0.0
    for name, problem, value in maros_meszaros():
        answer, claimed, seconds = run(problem, solver, tolerance)
        total += seconds
        good = matches(problem, answer.x, value) and seconds <= SECONDS
        good = good and (claimed if tolerance is None else residual(problem, answer) < tolerance)
        right += good
        missed += [name] * (not good)
        wrong += [name] * (claimed and not matches(problem, answer.x, value))
    print(
        solver,
        tolerance,
        right,
        f"{total:.0f} s",
        "missed:",
        *missed,
        "wrong:",
        *wrong,
        file=sys.stderr,
    )
    return right, len(wrong), f"{total:.0f}"


def main():
    rows = []
    with threadpool_limits(1):
        for solver in sys.argv[1:] or SOLVERS:
            tight = [score(solver, tolerance)[0] for tolerance in (1e-9, 1e-6)]
            rows.append((solver, *score(solver, None), *reversed(tight)))
    table(("solver", "right", "claimed but wrong", "seconds", "within 1e-6", "within 1e-9"), rows)


if __name__ == "__main__":
    main()
