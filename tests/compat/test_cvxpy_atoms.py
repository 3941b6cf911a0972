"""QPBridge against Clarabel, on random compositions of CVXPY's atoms."""

import cvxpy as cp
import numpy as np
import pytest

from qpbridge.compat.cvxpy import QPBridge

N = 3

# Each maps an affine vector to another, with a random generator for its data.
AFFINE = [
    lambda e, r: r.normal(size=(N, N)) @ e,
    lambda e, r: (r.normal(size=(N, N)) * (r.random((N, N)) < 0.5)) @ e,
    lambda e, r: r.choice([-2, 0.5, 3]) * e,
    lambda e, r: cp.multiply(r.integers(-2, 3, N), e),
    lambda e, r: e / 2 + r.normal(size=N),
    lambda e, r: e[::-1] - e[0],
    lambda e, r: cp.sum(e) - e,  # not cumsum, which CVXPY cannot compile inside quad_form
    lambda e, r: cp.hstack([cp.diff(e), cp.mean(e)]),
]
# Each maps an affine vector to a convex one. The keys are the narrowest class of problem.
ENTRYWISE = {
    "LP": [cp.abs, cp.pos, cp.neg, lambda e: cp.maximum(e, -0.3 * e), lambda e: -cp.minimum(e, 1)],
    "QP": [cp.square, cp.huber],
    "SOCP": [lambda e: cp.norm(cp.vstack([e, np.ones(N)]), 2, axis=0)],
}
# These are convex and nondecreasing, so they take a convex vector.
MONOTONE = [cp.sum, cp.max, lambda e: cp.sum_largest(e, 2), lambda e: cp.sum(cp.pos(e - 1))]
SCALAR = {
    "LP": [cp.norm1, cp.norm_inf, cp.max, cp.tv, lambda e: -cp.sum_smallest(e, 2)],
    "QP": [cp.sum_squares, lambda e: cp.quad_form(e, np.eye(N) + 1)],
    "SOCP": [cp.norm2, lambda e: cp.quad_over_lin(e[1:], e[0] + 5), lambda e: cp.pnorm(e, 3)],
}
KINDS = list(SCALAR)


def random_problem(seed):
    r = np.random.default_rng(seed)
    kinds = KINDS[: 1 + seed % 3]

    def pick(choices):
        if isinstance(choices, dict):
            choices = choices[pick(kinds)]
        return choices[r.integers(len(choices))]

    def affine():
        e = pick([x, x, y, x - y])
        for _ in range(r.integers(4)):
            e = pick(AFFINE)(e, r)
        return e + r.normal(size=N)

    def convex():
        if r.random() < 0.4:
            return pick(SCALAR)(affine())
        return pick(MONOTONE)(pick(ENTRYWISE)(affine()))

    x = cp.Variable(N)
    y = cp.Variable(N, **pick([{}, {"nonneg": True}, {"bounds": [-1, 2]}]))
    constraints = [
        lambda: convex() <= r.uniform(0, 8),
        lambda: affine() <= r.uniform(0, 3),
        lambda: affine()[0] == 0,
        lambda: r.choice([-3, 1, 7]) * pick([x, y]) >= r.normal(size=N) - 1,
        lambda: pick([x, y])[r.integers(N)] == r.normal(),
    ]
    cost = sum(r.uniform(0.5, 2) * convex() for _ in range(r.integers(1, 4)))
    cost += r.normal(size=N) @ x if r.random() < 0.3 else 0
    return cp.Problem(cp.Minimize(cost), [pick(constraints)() for _ in range(r.integers(4))])


def solve_on_clarabel(problem):
    """Return the status and the value. Clarabel's `unbounded` does not claim a feasible point."""
    problem.solve(solver="CLARABEL")
    if problem.value == -np.inf:
        feasibility = cp.Problem(cp.Minimize(0), problem.constraints)
        if feasibility.solve(solver="CLARABEL") == np.inf:
            problem = feasibility
    return problem.status.removesuffix("_inaccurate"), problem.value


@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy", "ignore:.*(pnorm|inaccurate):UserWarning")
@pytest.mark.parametrize("seed", range(200))
def test_the_answer_is_clarabels(seed):
    # Two copies, so that neither solver sees values that the other left in the variables.
    status, value = solve_on_clarabel(random_problem(seed))
    ours = random_problem(seed)
    ours.solve(solver=QPBridge())
    assert ours.status == status
    assert ours.value == pytest.approx(value, rel=1e-5, abs=1e-5)
    if ours.status == "optimal":
        assert all(np.max(row.violation()) < 1e-6 for row in ours.constraints)
