"""The cone solvers on CBLIB and Maros-Mészáros, alone and through qpbridge.

Takes about a quarter of an hour, so `make bench` leaves it out. Name backends to run only those.
"""

import csv
import sys
from math import isclose

import qpbridge as qb
from timing import public_data, table

SECONDS = 5


def scores(folder, backend, digits):
    with (public_data(folder) / "optimal_values.csv").open() as file:
        published = {row["name"]: float(row["objective"] or "nan") for row in csv.DictReader(file)}
    runs = qb.compare(public_data(folder), backend, time_limit=SECONDS, threads=1, repeats=1).runs
    alone = [run.alone for run in runs if run.alone and run.alone.status == "optimal"]
    solved = [run for run in runs if run.solved]
    wrong = [
        run.problem
        for run in solved
        if run.status != "optimal"
        or not isclose(
            run.objective, published.get(run.problem, run.objective), rel_tol=digits, abs_tol=digits
        )
    ]
    print(
        backend,
        "wrong:",
        *wrong,
        "missed:",
        *(r.problem for r in runs if not r.solved),
        file=sys.stderr,
    )
    passed = sum(own.error is not None and own.error <= 1e-6 for own in alone)
    return (
        f"{folder}, {len(runs)}",
        backend,
        len(alone),
        passed,
        len(solved) - len(wrong),
        len(wrong),
    )


if __name__ == "__main__":
    backends, sets = (
        sys.argv[1:] or ("clarabel", "ecos", "qoco", "scs"),
        {"cblib": 2e-5, "maros_meszaros": 1e-5},
    )
    header = (
        "set",
        "backend",
        "alone: claimed",
        "alone: error <= 1e-6",
        "through qpbridge",
        "wrong",
    )
    table(header, [scores(folder, b, digits) for folder, digits in sets.items() for b in backends])
