"""What derivatives and priorities cost beside a plain solve."""

import numpy as np
import scipy.sparse as sp

import qpbridge as qb
from mpc_problem import control
from timing import machine, race, table


def dense_qp(random, n):
    M, G = random.standard_normal((2, n, n))
    return {
        "P": M @ M.T / n + 0.1 * np.eye(n),
        "q": random.standard_normal(n),
        "G": G,
        "h": G @ random.standard_normal(n) + random.random(n),
    }


def smoothing(random, n):
    D = sp.diags([1.0, -1.0], [0, 1], (n - 1, n))
    P = (sp.eye(n) + 5 * D.T @ D).tocsr()
    return {"P": P, "q": 3 * random.standard_normal(n), "G": D.tocsr(), "h": 0.3, "lb": -1.0}


def derivatives():
    random, rows = np.random.default_rng(0), []
    for name, data in (
        ("dense QP, 10 variables", dense_qp(random, 10)),
        ("dense QP, 50 variables", dense_qp(random, 50)),
        ("sparse MPC, 12 states", control(random, 12)),
        ("sparse smoothing, 100,000 variables", smoothing(random, 100_000)),
    ):
        problem = qb.QP(**data)
        solution, g = qb.solve(problem), random.standard_normal(problem.n)
        derivative = qb.differentiate(problem, solution)
        ahead, behind = (qb.solve(problem.replace(q=problem.q + t * g)).x for t in (1e-7, -1e-7))
        error = abs(derivative.backward(g)["q"] - (ahead - behind) / 2e-7).max()
        times = race(
            {
                "solve": lambda d=data: qb.solve(qb.QP(**d)),
                "whole": lambda p=problem, s=solution, g=g: qb.differentiate(p, s).backward(g),
                "again": lambda d=derivative, g=g: d.backward(g),
            },
            rounds=5,
        )
        shares = (f"{times[key] / times['solve']:.2f}" for key in ("whole", "again"))
        rows.append([name, f"{1e3 * times['solve']:.3g}", *shares, f"{error:.0e}"])
    header = "problem", "solve, ms", "`differentiate` and `backward`", "one more `backward`"
    table([*header, "against differences"], rows)


def priorities():
    random, rows, n = np.random.default_rng(0), [], 30
    for name, reach in (("no inequality active", 9.0), ("bounds active", 0.25)):
        shared = {"lb": -reach, "ub": reach}
        tasks = [(random.standard_normal((m, n)), 2 * random.standard_normal(m)) for m in (6, 12)]
        tasks.append((np.eye(n), np.zeros(n)))

        def levels(tasks=tasks, shared=shared):
            return [qb.LSQ(C, d, **shared) for C, d in tasks]

        assert [s.status for s in qb.solve_in_order(levels())] == ["optimal"] * 3
        times = race(
            {
                "apart": lambda: [qb.solve(level) for level in levels()],
                "in order": lambda: qb.solve_in_order(levels()),
            }
        )
        ratio = times["in order"] / times["apart"]
        rows.append([name, *(f"{1e3 * seconds:.2f}" for seconds in times.values()), f"{ratio:.2f}"])
    table(["three levels, 30 variables", "three solves, ms", "in order, ms", "ratio"], rows)


if __name__ == "__main__":
    print(machine(), end="\n\n")
    derivatives()
    priorities()
