"""Nonlinear MPC through `prepare`, beside PIQP's and OSQP's own update calls.

The loops of plants.py are closed by PIQP at a tight tolerance. All rivals then replay those steps,
the cold first one included.
"""

import numpy as np
import osqp
import piqp
import scipy.sparse as sp

import qpbridge as qb
from loops import replay
from plants import PLANTS, closed_loop
from speed import show
from timing import machine, table

_PIQP_NAMES = {"q": "c", "h": "h_u", "lb": "x_l", "ub": "x_u"}


def on_piqp(P, first, accuracy=None):
    def renamed(step):
        return {_PIQP_NAMES.get(name, name): value for name, value in step.items()}

    solver = piqp.SparseSolver()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, accuracy or getattr(solver.settings, name))
    solver.setup(P, **renamed(first))

    def solve(**step):
        solver.update(**renamed(step))
        return solver.result.x.copy() if solver.solve() == piqp.PIQP_SOLVED else None

    return solve


def on_osqp(P, first):
    def sides(step):
        h = step.get("h", np.empty(0))
        lower = np.concatenate([step["b"], np.full(len(h), -np.inf), step["lb"]])
        return {"l": lower, "u": np.concatenate([step["b"], h, step["ub"]])}

    # Where each entry of the stacked matrix comes from, so that a step only gathers values.
    names, ones, numbered = [name for name in "AG" if name in first], np.ones(P.shape[0]), []
    for M in [*(first[name] for name in names), sp.identity(len(ones), format="csc")]:
        numbers = 1.0 + sum(block.nnz for block in numbered) + np.arange(M.nnz)
        numbered.append(sp.csc_matrix((numbers, M.indices, M.indptr), shape=M.shape))
    stacked = sp.vstack(numbered, format="csc")
    order = stacked.data.astype(int) - 1

    def values(step):
        return np.concatenate([*(step[name].data for name in names), ones])[order]

    solver, stacked.data = osqp.OSQP(algebra="builtin"), values(first)
    solver.setup(P, first["q"], stacked, **sides(first), eps_abs=1e-5, eps_rel=1e-5, verbose=False)

    def solve(**step):
        solver.update(q=step["q"], Ax=values(step), **sides(step))
        result = solver.solve(raise_error=False)
        return result.x.copy() if result.info.status == "solved" else None

    return solve


def on_qpbridge(P, first, backend="auto"):
    prepared = qb.prepare(qb.QP(P, **first), backend, threads=1)

    def solve(**step):
        solution = prepared.solve(**step)
        return solution.x if solution.status == "optimal" else None

    return solve


def rows(name, plant):
    exact = []

    def closing(P, step):
        exact.append(on_piqp(P, step, 1e-11)(**step))
        return exact[-1]

    P, steps = closed_loop(plant, closing)
    feasible = np.array([x is not None for x in exact])
    makers = {"`auto`": on_qpbridge, "PIQP": on_piqp, "OSQP": on_osqp}
    rivals = {k: lambda make=make: make(P, steps[0]) for k, make in makers.items()}
    answers, seconds = replay(rivals, steps, rounds=5)
    for rival, times in seconds.items():
        pairs = [
            (x, best) for x, best in zip(answers[rival], exact, strict=True) if best is not None
        ]
        error = max(abs(x - best).max() for x, best in pairs if x is not None)
        unsolved = sum(x is None for x, _ in pairs)
        label = f"{name}, {P.shape[0]} variables" if rival == "`auto`" else ""
        shown = map(show, (np.median(times[feasible]), times[feasible].max()))
        yield label, rival, *shown, unsolved, f"{error:.0e}"
        if not feasible.all():
            worst = show(times[~feasible].max())
            print(f"{name}, {rival}: {sum(~feasible)} infeasible steps, at worst {worst}")


if __name__ == "__main__":
    print(machine())
    table(
        ("plant", "on", "median step", "worst step", "not solved", "x differs by"),
        [row for item in PLANTS.items() for row in rows(*item)],
    )
