"""A forward and a backward pass through 128 dense QPs, beside qpth and cvxpylayers."""

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from qpth.qp import QPFunction

import qpbridge.torch
from timing import machine, race, table

ITEMS, N, ROWS = 128, 50, 50


def main():
    random = np.random.default_rng(0)
    roots = np.concatenate(
        [random.standard_normal((ITEMS, N, N)) / N**0.5, np.tile(0.3 * np.eye(N), (ITEMS, 1, 1))], 1
    )
    G = random.standard_normal((ITEMS, ROWS, N))
    h = G @ random.standard_normal(N) + random.random((ITEMS, ROWS))
    R = np.linalg.qr(roots, "r")
    data = [
        torch.tensor(M, requires_grad=True) for M in (R, random.standard_normal((ITEMS, N)), G, h)
    ]
    loss = torch.tensor(random.standard_normal((ITEMS, N)))

    x, parameters = cp.Variable(N), [cp.Parameter(part.shape[1:]) for part in data]
    cost = 0.5 * cp.sum_squares(parameters[0] @ x) + parameters[1] @ x
    model = cp.Problem(cp.Minimize(cost), [parameters[2] @ x <= parameters[3]])
    layer, none = CvxpyLayer(model, parameters, [x]), torch.empty(0, dtype=torch.float64)

    def passes(solve):
        found = solve(*data)
        return found.detach(), torch.autograd.grad((found * loss).sum(), data)[1]

    for threads in (1, 2):
        torch.set_num_threads(threads)
        jobs = {"n_jobs_forward": threads, "n_jobs_backward": threads}
        rivals = {
            "qpbridge": lambda R, *rest, t=threads: qpbridge.torch.solve_qp(
                R.mT @ R, *rest, threads=t
            ),
            "qpth": lambda R, *rest: QPFunction(verbose=-1)(R.mT @ R, *rest, none, none),
            "cvxpylayers": lambda *given, j=jobs: layer(*given, solver_args=j)[0],
        }
        times = race({k: lambda f=f: passes(f) for k, f in rivals.items()}, 3, threads=threads)
        found = {name: passes(solve) for name, solve in rivals.items()}
        rows = [
            [
                name,
                f"{1e3 * seconds:.0f}",
                f"{seconds / times['qpbridge']:.1f}",
                *(
                    f"{(a - b).abs().max():.0e}"
                    for a, b in zip(found[name], found["qpbridge"], strict=True)
                ),
            ]
            for name, seconds in times.items()
        ]
        table([f"{threads} threads", "ms", "over ours", "x differs by", "∂/∂q differs by"], rows)


if __name__ == "__main__":
    print(machine(), end="\n\n")
    main()
