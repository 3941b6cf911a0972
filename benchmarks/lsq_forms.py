"""The two ways from an LSQ to a QP, as the condition number of C grows."""

from functools import partial

import numpy as np

import qpbridge as qb
from timing import race, table

FORMS = ("normal_equations", "residual_slack")


def exact_fit(condition, m=300, n=30):
    """A bounded fit whose answer is planted, with a third of it on the bound."""
    random = np.random.default_rng(0)
    U, V = (np.linalg.qr(random.standard_normal((rows, n)))[0] for rows in (m, n))
    C = (U * np.geomspace(1, 1 / condition, n)) @ V
    x = random.uniform(1, 2, n) * (np.arange(n) % 3 > 0)
    return C, C @ x, x


def solve(C, d, *arguments, **settings):
    return qb.solve(qb.LSQ(C, d, lb=0), *arguments, **settings)


def error(solution, x):
    mark = "" if solution.status == "optimal" else "*"
    return "none" if solution.x is None else f"{abs(solution.x - x).max():.0e}{mark}"


def main():
    rows = []
    for digits in range(2, 13, 2):
        C, d, x = exact_fit(10.0**digits)
        runs = {form: partial(solve, C, d, "clarabel", via=form) for form in FORMS}
        runs["auto"] = partial(solve, C, d)
        seconds = race(runs, rounds=5)
        row = [f"1e{digits}"]
        for form in FORMS:
            raw = error(runs[form](refine=False), x)
            row += [f"{1e3 * seconds[form]:.1f}", raw, error(runs[form](), x)]
        best = runs["auto"]()
        route = " > ".join([*best.route, best.backend])
        rows.append([*row, f"{1e3 * seconds['auto']:.1f}", error(best, x), route])
    columns = [
        f"{form}: {part}" for form in ("normal", "slack") for part in ("ms", "raw", "refined")
    ]
    table(["cond(C)", *columns, "auto: ms", "error", "route"], rows)


if __name__ == "__main__":
    main()
