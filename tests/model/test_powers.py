"""Powers and quotients, on problems whose answers have closed forms."""

from fractions import Fraction

import numpy as np
import pytest

import qpbridge as qb
from helpers import CONE_BACKENDS


@pytest.mark.parametrize("backend", ["auto", *CONE_BACKENDS])
@pytest.mark.parametrize("impact", [2.0**-10, 1.0])
def test_trades_with_market_impact(backend, impact):
    gain, spread = np.array([16, -12, 3, 0, -8, 10]) / 2**13, 2.0**-10
    m = qb.Model()
    trade = m.variable("trade", 6)
    m.maximize(gain @ trade - (spread * abs(trade) + impact * abs(trade) ** 1.5).sum())
    best = np.sign(gain) * (np.maximum(abs(gain) - spread, 0) / (1.5 * impact)) ** 2
    assert m.solve(backend).raise_for_status()[trade] == pytest.approx(best, abs=1e-5 * best.max())


@pytest.mark.parametrize("backend", ["auto", *CONE_BACKENDS])
@pytest.mark.parametrize(("push", "top"), [(1.0, 9.0), (500.0, 4096.0), (0.05, 0.25)])
def test_the_fastest_run_from_rest_to_rest(backend, push, top):
    m, k = qb.Model(), 16
    square = m.variable("square", k + 1, ub=top)
    speed = qb.sqrt(square)
    m.add(square[[0, k]] == 0, abs(np.diff(square)) <= 2 * push)
    m.minimize(2 * qb.inv_pos(speed[1:] + speed[:-1]).sum())
    best = np.sqrt(np.minimum(top, 2 * push * np.minimum(np.arange(k + 1), np.arange(k, -1, -1))))
    result = m.solve(backend).raise_for_status()
    assert result.objective == pytest.approx(np.sum(2 / (best[1:] + best[:-1])), rel=1e-6)
    assert result[speed] == pytest.approx(best, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("p", [np.pi, Fraction(7, 5), 1.001, 0.999, 0.01, -0.01, -7, 6, 16, 20])
def test_any_exponent(p):
    m, at, slope = qb.Model(), 1.25, float(p) * 1.25 ** (float(p) - 1)
    x = m.variable("x")
    (m.maximize if 0 < p < 1 else m.minimize)(qb.power(x, p) - slope * x)
    assert m.solve().raise_for_status()[x] == pytest.approx(at, rel=1e-6)


@pytest.mark.parametrize(
    ("term", "least"),
    [(lambda x, p=p: qb.power(x, p), 0) for p in (3, 1.5, 4 / 3, 6)]
    + [(lambda x, p=p: x**p, -1) for p in (4, 6)]
    + [(lambda x: -np.sqrt(x), 0), (lambda x: qb.quad_over_lin(x, x), 0)],
)
def test_the_domain_is_a_constraint(term, least):
    m = qb.Model()
    x = m.variable("x")
    m.add(term(x) <= 1)
    m.minimize(x)
    result = m.solve().raise_for_status()
    assert result[x] == pytest.approx(least, abs=1e-7)
    assert result[term(x)] == pytest.approx(-least, abs=1e-3)
    assert np.isnan(result[qb.sqrt(x - 1)])


def test_quotients_along_an_axis():
    m = qb.Model()
    time = m.variable("time", 2)
    m.minimize((time + qb.quad_over_lin([[3, 4], [5, 12]], time, axis=1)).sum())
    assert m.solve()[time] == pytest.approx([5, 13])


@pytest.mark.parametrize(
    ("state", "error", "message"),
    [
        (lambda m, x, w: m.minimize(qb.sqrt(x)), qb.NonConvexError, "sqrt, which is concave"),
        (lambda m, x, w: m.maximize(qb.inv_pos(x)), qb.NonConvexError, "inv_pos, which is convex"),
        (lambda m, x, w: qb.power(x, 1.5) >= 1, qb.NonConvexError, r"power\(e, 1.5\)"),
        (lambda m, x, w: qb.quad_over_lin(x, x) == 1, qb.NonConvexError, "quad_over_lin"),
        (lambda m, x, w: qb.sqrt(x) + x**2, qb.ProblemError, "it has sqrt"),
        (lambda m, x, w: qb.sqrt(x**2), qb.NonConvexError, "of sqrt must be .* has a square"),
        (lambda m, x, w: qb.quad_over_lin(x, abs(x)), qb.NonConvexError, "divisor"),
        (lambda m, x, w: qb.power(abs(x) - 1, 3), qb.NonConvexError, "qb.pos"),
        (lambda m, x, w: x**-1, qb.NonConvexError, r"qb.power\(e, -1\)"),
        (lambda m, x, w: 1 / x, qb.ProblemError, "qb.inv_pos"),
        (lambda m, x, w: qb.power(x, w), qb.ProblemError, "must be a number"),
        (lambda m, x, w: qb.power(x, 1e300), qb.ProblemError, "too large"),
        (lambda m, x, w: qb.sqrt(-1), qb.ProblemError, "sqrt has no finite value at -1"),
        (lambda m, x, w: qb.quad_over_lin(x, 0), qb.ProblemError, "must be positive"),
        (lambda m, x, w: (m.minimize(x * qb.sqrt(w)), m.solve()), qb.ProblemError, "at -2"),
    ],
)
def test_an_error_names_the_term(state, error, message):
    m = qb.Model()
    with pytest.raises(error, match=message):
        state(m, m.variable("x"), m.parameter("w", -2.0))
