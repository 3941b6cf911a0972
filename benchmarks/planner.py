"""The planner's choice beside the fastest backend and route. Tune its costs with this."""

from functools import partial

import numpy as np
import scipy.sparse as sp

import qpbridge as qb
from qpbridge.testing import planted
from timing import race, table

RANDOM = np.random.default_rng(0)
FORMS = ("normal_equations", "residual_slack", "compress")


def tall(condition, m=3000, n=60):
    U, V = (np.linalg.qr(RANDOM.standard_normal((rows, n)))[0] for rows in (m, n))
    C = (U * np.geomspace(1, 1 / condition, n)) @ V
    return qb.LSQ(C, C @ RANDOM.standard_normal(n), A=np.ones(n), b=1, lb=-1)


def banded(n, dense_row=False):
    C = sp.diags_array([np.ones(n), RANDOM.uniform(-0.5, 0.5, n - 1)], offsets=[0, 1])
    C = sp.vstack([C, np.ones((1, n)) / n**0.5]) if dense_row else C
    return qb.LSQ(C, RANDOM.standard_normal(C.shape[0]), lb=0)


PROBLEMS = {
    "tall LSQ, cond 1e1": lambda: tall(1e1),
    "tall LSQ, cond 1e8": lambda: tall(1e8),
    "banded LSQ, 1000": lambda: banded(1000),
    "the same with a dense row": lambda: banded(1000, dense_row=True),
    "sparse QP, 60": lambda: planted("qp", n=60, sparse=True).problem,
    "sparse QP, 400": lambda: planted("qp", n=400, sparse=True).problem,
    "dense singular QP, 100": lambda: planted("qp", n=100, singular=True).problem,
    "dense LP, 40": lambda: planted("lp", n=40).problem,
}


def solve(problem, backend, via=()):
    """On a copy, so that each run measures the traits again."""
    matrix = "C" if isinstance(problem, qb.LSQ) else "P"
    copy = problem.replace(**{matrix: getattr(problem, matrix)})
    return qb.solve(copy, backend, via=via, time_limit=2)


def label(solution):
    return " > ".join([*(name for name in solution.route if name in FORMS), solution.backend])


def main():
    rows = []
    for name, make in PROBLEMS.items():
        problem, runs = make(), {}
        for backend in ("active_set", "piqp", "clarabel", "osqp"):
            for via in FORMS[:2] if isinstance(problem, qb.LSQ) else [()]:
                solution = solve(problem, backend, via)
                if solution.status == "optimal" and solution.timings.total < 1:
                    runs[label(solution)] = partial(solve, problem, backend, via)
        seconds = race(runs | {"auto": partial(solve, problem, "auto")}, rounds=3)
        best, chosen = min(runs, key=seconds.get), label(solve(problem, "auto"))
        times = (f"{1e3 * seconds[key]:.1f}" for key in ("auto", best))
        rows.append((name, chosen, next(times), best, next(times)))
    table(("problem", "auto chooses", "ms", "fastest forced route", "ms"), rows)


if __name__ == "__main__":
    main()
