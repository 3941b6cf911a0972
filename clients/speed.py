"""Unedited libraries on qpbridge, beside the same libraries on what they were written for."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import qpsolvers

import cases
from qpbridge.compat import qpsolvers as drop_in
from qpbridge.compat.cvxpy import register

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from timing import machine, race, table


def inverse_kinematics(work, library, loop, solver):
    """To take turns in one process, the module that the library imported is switched."""
    loop(solver, 1)

    def run(module):
        sys.modules[f"{library}.solve_ik"].qpsolvers = module
        return loop(solver, 1000)

    seconds = race({"ours": partial(run, drop_in), "theirs": partial(run, qpsolvers)}, 7)
    apart = abs(run(drop_in) - run(qpsolvers)).max()
    return row(f"{library}, {work}, on `{solver}`", seconds["ours"], seconds["theirs"], apart)


def portfolios(library, models):
    totals, apart = np.zeros(2), 0.0
    for name, model in models.items():
        rivals = {solver: partial(model, solver) for solver in ("QPBRIDGE", "CLARABEL")}
        seconds = list(race(rivals, 3).values())
        distance = abs(model("QPBRIDGE") - model("CLARABEL")).max()
        print(*row(f"{library}, {name}", *seconds, distance), sep=" | ", file=sys.stderr)
        totals, apart = totals + seconds, max(apart, distance)
    return row(f"{library}, {len(models)} models", *totals, apart)


def row(work, ours, theirs, apart):
    return work, f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}", f"{theirs / ours:.2f}", f"{apart:.0e}"


if __name__ == "__main__":
    register()
    warnings.simplefilter("ignore")
    print(machine())
    returns = cases.daily_returns(1000)
    loops = (
        ("an arm", "mink", cases.mink_loop),
        ("an arm", "pink", cases.pink_loop),
        ("a humanoid", "pink", cases.pink_humanoid_loop),
    )
    rows = [inverse_kinematics(*loop, solver) for loop in loops for solver in ("daqp", "quadprog")]
    rows.append(portfolios("PyPortfolioOpt", cases.pypfopt_models(returns)))
    rows.append(portfolios("skfolio", cases.skfolio_models(returns)))
    table(("work", "qpbridge, ms", "as written, ms", "ratio", "answers differ by"), rows)
