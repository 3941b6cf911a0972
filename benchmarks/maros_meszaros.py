"""Statuses and absolute residuals on the Maros-Mészáros QPs, beside solvers called directly.

Takes about an hour. For single rows, give arguments such as piqp@1e-9, or osqp@0 for its defaults.
"""

import sys
from itertools import product
from time import perf_counter

from threadpoolctl import threadpool_limits

import qpbridge as qb
from scoring import maros_meszaros, matches, peer_settings, residual, within
from timing import table

SECONDS = 120
SOLVERS = ("qpbridge", "piqp", "clarabel", "osqp")


def run(problem, solver, tolerance):
    if solver != "qpbridge":
        threads = {"max_threads": 1} if solver == "clarabel" else {}
        return within(
            SECONDS, problem, solver, **peer_settings(solver, tolerance, SECONDS), **threads
        )
    began = perf_counter()
    solution = qb.solve(problem, abs_tol=tolerance, time_limit=SECONDS, threads=1)
    assert solution.status not in ("infeasible", "unbounded")
    return solution, solution.status == "optimal", perf_counter() - began


def score(solver, tolerance):
    right, in_float64, wrong, missed, total = 0, 0, 0, [], 0.0
    for name, problem, value in maros_meszaros():
        answer, claimed, seconds = run(problem, solver, tolerance)
        total += seconds
        good = matches(problem, answer.x, value)
        wrong += claimed and not good
        good = good and seconds <= SECONDS
        if tolerance is None:
            good = good and claimed
        else:
            in_float64 += good and residual(problem, answer, float) < tolerance
            good = good and residual(problem, answer) < tolerance
        right += good
        missed += [name] * (not good)
    row = solver, tolerance or "defaults", right, in_float64 or "", wrong, f"{total:.0f}"
    print(*row, "missed:", *missed, file=sys.stderr, flush=True)
    return row


def main():
    runs = [name.split("@") for name in sys.argv[1:]] or product(SOLVERS, ("0", "1e-6", "1e-9"))
    with threadpool_limits(1):
        rows = [score(solver, float(tolerance) or None) for solver, tolerance in runs]
    table(
        ("solver", "asked for", "right", "scored in float64", "claimed but wrong", "seconds"), rows
    )


if __name__ == "__main__":
    main()
