"""Each example beside the same model in CVXPY."""

import runpy
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

from helpers import ROOT

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13}


def mpc(e, steps=20):
    x, u = cp.Variable((steps + 1, 2)), cp.Variable((steps, 1), bounds=[-1, 1])
    state = cp.Parameter(2)
    constraints = [x[0] == state, x[1:, 1] >= -1]
    for k in range(steps):
        constraints.append(x[k + 1] == e.A @ x[k] + e.B @ u[k])
    cost = sum(cp.quad_form(row, e.Q) for row in x) + 0.1 * cp.sum_squares(u)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    return lambda now: (setattr(state, "value", now), problem.solve(**TIGHT), u.value[0])[2]


def portfolio(e):
    w, limit = cp.Variable(8, bounds=[0, 0.4]), cp.Parameter()
    constraints = [w.sum() == 1, cp.norm2(e.root @ w) <= limit]
    problem = cp.Problem(cp.Maximize(e.returns @ w), constraints)
    for limit.value in e.limits:
        yield (problem.solve("SCS", eps=1e-12), w.value)[1]


def monotone_fit(e):
    y = cp.Variable(len(e.t))
    cost = cp.sum_squares(y - e.data) + 30 * cp.sum_squares(y[2:] - 2 * y[1:-1] + y[:-2])
    problem = cp.Problem(cp.Minimize(cost), [y[1:] >= y[:-1]])
    problem.solve(**TIGHT)
    return y.value


def unmixing(e):
    shares = cp.Variable((len(e.pixels), 3), nonneg=True)
    cost = cp.sum_squares(shares @ e.spectra.T - e.pixels)
    problem = cp.Problem(cp.Minimize(cost), [shares.sum(axis=1) == 1])
    problem.solve(**TIGHT)
    return shares.value


def svm(e):
    w, offset = cp.Variable(2), cp.Variable()
    hinge = cp.sum(cp.pos(1 - cp.multiply(e.labels, e.points @ w + offset)))
    problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(w) + hinge))
    problem.solve(**TIGHT)
    return np.append(w.value, offset.value)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("twin", "name"),
    [
        (mpc, "controller"),
        (portfolio, "frontier"),
        (monotone_fit, "fit"),
        (unmixing, "unmix"),
        (svm, "train"),
    ],
)
def test_same_answer(twin, name):
    example = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / f"{twin.__name__}.py")))
    ours = getattr(example, name)
    if twin is mpc:
        found, expected = example.answer(ours), example.answer(lambda: mpc(example))
    else:
        found, expected = ours(), list(twin(example))
    np.testing.assert_allclose(found, expected, atol=1e-6)
