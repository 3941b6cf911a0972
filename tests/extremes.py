"""Problems with a known answer, in each of which one thing is extreme.

    python tests/extremes.py 200 auto clarabel

runs that many of each kind on each backend named. A maker returns a problem, the first entries of
its minimiser, and how far off they may be.
"""

import sys
from collections import Counter

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

import qpbridge as qb


def rotated(u, v, w):
    """‖w‖² <= uv, where each is a row, or rows, over the variables and a last entry of 1."""
    rows = np.vstack([u + v, u - v, 2 * w])
    return qb.Cone(rows[1:, :-1], rows[1:, -1], rows[0, :-1], rows[0, -1])


def blocks(count, n):
    """Return the rows for `count` vectors of n variables, and the row for 1."""
    rows = np.eye(count * n + 1)
    return *rows[:-1].reshape(count, n, -1), rows[-1]


def small_residual(random):
    """The least t with ‖Cx − d‖² <= t is down to 1e-12, or 0."""
    n = random.integers(2, 8)
    C = random.integers(-3, 4, (n + 3, n)) + 5 * np.eye(n + 3, n)
    x = (random.integers(-4, 5, n) + 0.5) * (random.random() < 0.8)
    size = 10.0 ** -random.integers(1, 7) * (random.random() < 0.7)
    d, (*_, t, one) = C @ x + size * np.linalg.svd(C)[0][:, -1], np.eye(n + 2)
    cones = [rotated(t, one, np.c_[C, 0 * d, -d]), qb.Cone(np.eye(n, n + 1), e=100)]
    return qb.SOCP(t[:-1], cones, lb=np.append(np.full(n, -10), 0)), x, 1e-6


def small_squares(random):
    n, unit = random.integers(2, 12), 2.0 ** -random.integers(1, 25)
    (x, t, one), (gain, price) = blocks(2, n), random.uniform(0.5, 2, (2, n))
    cones = [rotated(t[i], one, x[i]) for i in range(n)]
    problem = qb.SOCP(np.append(-unit * gain, price), cones, lb=-1, ub=3)
    return problem, unit * gain / price / 2, 1e-5 * unit


def small_radius(random):
    """A ball, stated as such or through its squared radius."""
    n, radius = random.integers(2, 12), 10.0 ** -random.integers(1, 7)
    (q, centre), (*_, t, one) = random.normal(size=(2, n)), np.eye(n + 2)
    cone = qb.Cone(np.eye(n, n + 1), -centre, e=radius)
    if random.random() < 0.5:
        cone = rotated(t, one, np.c_[np.eye(n), 0 * q, -centre])
    problem = qb.SOCP(np.append(q, 0), [cone], G=t[:-1], h=radius**2, h_lower=-1)
    return problem, centre - radius * q / np.linalg.norm(q), 1e-3 * radius


def shared_capacity(random):
    """The least Σ c/x where Σ x is capped, anywhere from 1e-9 to 1e16."""
    n, cap = random.integers(1, 12), 10.0 ** random.integers(-9, 17)
    (x, t, one), c = blocks(2, n), random.uniform(0.5, 2, n)
    cones = [rotated(x[i], t[i], one) for i in range(n)]
    least = 1e-3 * min(cap / n, 1) * (random.random() < 0.5)
    problem = qb.SOCP((c @ t)[:-1], cones, x.sum(0)[:-1], cap, lb=np.repeat([least, 0], n))
    return problem, cap * c**0.5 / (c**0.5).sum(), 1e-4 * cap


def power_costs(random):
    """The least Σ (a x^1.5 − g x) for x >= 0. Where g < 0, both cones are only weakly active."""
    n, a = random.integers(3, 25), 2.0 ** random.integers(-10, 3)
    (x, cost, root, one), g = blocks(3, n), random.integers(-9, 10, n) / 2**12
    cones = [
        rotated(*rows)
        for rows in (*zip(cost, root, x, strict=True), *zip(x, [one] * n, root, strict=True))
    ]
    best = (g.clip(0) / 1.5 / a) ** 2
    problem = qb.SOCP((a * cost.sum(0) - g @ x)[:-1], cones, G=-x[:, :-1], h=np.zeros(n))
    return problem, best, 1e-4 * (best.max() or 2.0**-24 / a**2)


def roots_at_zero(random):
    """The most Σ c√x, where a bound, a row or an equality keeps a third of the x at 0."""
    n, cap = random.integers(3, 12), 2.0 ** random.integers(-8, 12)
    (x, root, one), c, off = blocks(2, n), random.uniform(0.5, 2, n), np.arange(n) % 3 == 0
    whole, unused = x.sum(0)[:-1], x[off].sum(0)[:-1]
    rows = [
        {"G": whole, "h": cap, "ub": np.where(unused, 0, np.inf)},
        {"G": [whole, unused], "h": [cap, 0]},
        {"G": whole, "h": cap, "A": unused, "b": 0},
    ][random.integers(3)]
    problem = qb.SOCP(-(c @ root)[:-1], [rotated(x[i], one, root[i]) for i in range(n)], **rows)
    best = cap * c**2 * ~off / (c**2 @ ~off)
    return problem, np.append(best, best**0.5), 1e-6 * max(cap, 1)


def lifted_feet(random):
    """The nearest forces in friction cones, of which some are held at their apex."""
    wish, lifted = random.normal(size=(4, 3)) * 30 + [60, 0, 0], random.random(4) < 0.5
    along = np.linalg.norm(wish[:, 1:], axis=1)
    normal = np.maximum(wish[:, 0], (wish[:, 0] + along) / 2).clip(0) * ~lifted
    best = np.c_[normal, wish[:, 1:] * np.minimum(1, normal / along)[:, None]]
    ub = np.c_[np.where(lifted, 0, 1e3), np.full((4, 2), np.inf)].ravel()
    problem = qb.SOCP(-wish.ravel(), qb.Cones(np.eye(12), np.zeros(12), 3), P=np.eye(12), ub=ub)
    return problem, best.ravel(), 1e-6


def heavy_penalty(random):
    """A wish that the tight rows deny costs up to 1e10: as a slack, in q, or in a fit."""
    n, price, form = random.integers(3, 12), 2.0 ** random.integers(26, 34), random.integers(6)
    R, G = (
        np.triu(random.integers(-2, 3, (n, n)), 1) + 2 * np.eye(n),
        random.integers(-3, 4, (n, n)),
    )
    G, x, tight = G + 9 * np.eye(n), random.integers(-4, 5, n) + 0.5, random.permutation(n) < n / 2
    h, wish = G @ x + ~tight / 2.0 ** random.integers(2, 8, n), G[tight].sum(0)
    q, goal = -R.T @ R @ x - G.T @ (tight * random.integers(1, 4, n)), wish @ x + 8
    d = np.linalg.solve(R.T, -q)
    if form == 0:
        return qb.QP(R.T @ R, q - price * wish, G, h), x, 1e-4
    if form == 1:
        return qb.LSQ(np.vstack([R, wish]), [*d, goal], G, h, weights=[1] * n + [price]), x, 1e-4
    # x, the slack, and Rx − d
    slack, squared, lifted = np.eye(2 * n + 1)[n], form % 2, form > 3
    P = sp.csr_array(block_diag(R.T @ R * (not lifted), price * squared, np.eye(n) * lifted))
    q = np.pad(q * (not lifted), (0, n + 1)) + price * (not squared) * slack
    rows = np.pad(np.vstack([G, -wish]), ((0, 0), (0, n + 1))) - np.outer(
        np.arange(n + 1) == n, slack
    )
    A = np.c_[R, np.zeros(n), -np.eye(n)]
    return qb.QP(P, q, rows, [*h, -goal], A, d, lb=np.where(slack, 0, -np.inf)), x, 1e-4


def typed(values):
    return np.array([float(f"{value:.9e}") for value in values])


def rounded_margins(random):
    """Tables whose row and column sums were typed to ten digits, in any unit."""
    (rows, columns), tables = random.integers(2, 6, 2), random.integers(1, 4)
    sums = np.vstack([np.kron(np.eye(rows), np.ones(columns)), np.tile(np.eye(columns), rows)])
    A = np.kron(np.eye(tables), sums)
    x = A.T @ random.uniform(1, 2, len(A)) * 10.0 ** random.integers(-2, 9)
    b, signs = typed(A @ x), np.tile(np.repeat([1, -1], [rows, columns]), tables)
    limits = {"A": A, "b": b} if tables > 1 else {"G": signs[:, None] * A, "h": signs * b}
    return qb.QP(np.eye(len(x)), None, lb=0, **limits), x, 1e-6 * x.max()


def huge_budget(random):
    """Rows whose terms sum to as much as 1e14, so that their rounding is far above 1e-4."""
    n = random.integers(50, 300)
    A = random.uniform(1, 2, (3, n)) * 10.0 ** random.integers(8, 12)
    x = random.exponential(size=n) * (random.random(n) < 0.6)
    q = (x == 0) * random.random(n) - x - A.T @ random.normal(size=3) / A.mean()
    return qb.QP(sp.eye_array(n), q, A=A, b=A @ x, lb=0), x, 1e-6


def with_slacks(maker):
    """State the cones over variables of their own, as the standard form of many solvers does."""

    def make(random):
        problem, *answer = maker(random)
        cones, n = problem.cones, problem.n
        k = len(cones.offset)
        widen = sp.eye_array(n, n + k)
        slacks, free = sp.eye_array(k, n + k, k=n), np.full(k, np.inf)
        return qb.SOCP(
            problem.q @ widen,
            qb.Cones(slacks, np.zeros(k), cones.sizes),
            problem.G @ widen if len(problem.h) else None,
            problem.h if len(problem.h) else None,
            sp.vstack(
                [sp.csr_array(problem.A) @ widen, slacks - sp.csr_array(cones.matrix) @ widen]
            ),
            np.append(problem.b, cones.offset),
            np.append(problem.lb, -free),
            np.append(problem.ub, free),
            P=None if problem.P is None else widen.T @ sp.csr_array(problem.P) @ widen,
        ), *answer

    return make


_CONIC = [
    small_residual,
    small_squares,
    small_radius,
    shared_capacity,
    power_costs,
    roots_at_zero,
    lifted_feet,
]
CONIC = {maker.__name__: maker for maker in _CONIC}
CONIC |= {f"{name} with slacks": with_slacks(maker) for name, maker in CONIC.items()}
LINEAR = {maker.__name__: maker for maker in (heavy_penalty, rounded_margins, huge_budget)}


def outcome(maker, seed, backend):
    problem, x, within = maker(np.random.default_rng(seed))
    solution = qb.solve(problem, backend)
    if solution.status != "optimal":
        return str(solution.status)
    return "right" if abs(solution.x[: len(x)] - x).max() <= within else "far off"


if __name__ == "__main__":
    missed = False
    for backend in sys.argv[2:]:
        for name, maker in (LINEAR | CONIC if backend in ("auto", "clarabel") else LINEAR).items():
            found = [outcome(maker, seed, backend) for seed in range(int(sys.argv[1]))]
            others = [seed for seed, result in enumerate(found) if result != "right"]
            print(backend, name, dict(Counter(found)), others[:5] or "", flush=True)
            missed |= bool(others)
    sys.exit(missed)
