"""One-shot solves of small MPC problems, from plain arrays, beside qpsolvers."""

from functools import partial

import numpy as np
import qpsolvers

import qpbridge as qb
from timing import machine, public_data, race, table

PEERS = ("daqp", "quadprog", "piqp")


def ours(steps):
    return [qb.solve(qb.QP(*step)) for step in steps]


def theirs(steps, solver):
    return [qpsolvers.solve_qp(*step, solver=solver) for step in steps]


def worst_residual(steps, answers):
    """Return the largest violation, stationarity error or gap."""
    worst = 0.0
    for (P, q, G, h), answer in zip(steps, answers, strict=True):
        x, z = answer.x, answer.z
        if x is None:
            return np.inf
        gap = abs(x @ P @ x + q @ x + h @ z)
        worst = max(worst, (G @ x - h).max(), abs(P @ x + q + G.T @ z).max(), gap)
    return worst


def main():
    rows = []
    for sequence in ("LIPMWALK", "WHLIPBAL"):
        files = (np.load(public_data("mpc") / f"{sequence}{k}.npz") for k in range(30))
        steps = [tuple(file[name] for name in "PqGh") for file in files]
        rivals = {peer: partial(theirs, steps, peer) for peer in PEERS}
        seconds = race(rivals | {"qpbridge": partial(ours, steps)})
        peer = min(PEERS, key=seconds.get)
        answers = [qpsolvers.solve_problem(qpsolvers.Problem(*s), solver=peer) for s in steps]
        rows.append(
            (
                sequence,
                f"{1e6 * seconds['qpbridge'] / len(steps):.1f}",
                f"{1e6 * seconds[peer] / len(steps):.1f} ({peer})",
                f"{seconds[peer] / seconds['qpbridge']:.2f}",
                f"{worst_residual(steps, ours(steps)):.0e}",
                f"{worst_residual(steps, answers):.0e}",
            )
        )
    print(machine())
    table(("problems", "qpbridge, µs", "best peer, µs", "ratio", "our residual", "peer's"), rows)


if __name__ == "__main__":
    main()
