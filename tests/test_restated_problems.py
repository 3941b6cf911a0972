"""Ordinary problems, stated as people do, take one run and end at the same minimiser."""

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
import restatements
import tail
from qpbridge.extend import Outcome
from qpbridge.planning import registry
from qpbridge.problem.factors import analysed
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.testing import planted
from qpbridge.verify.units import equilibrate
from qpbridge_adapters.clarabel import Clarabel
from restatements import RESTATEMENTS, Stated


@pytest.mark.parametrize("restate", RESTATEMENTS)
@pytest.mark.parametrize("kind", ["lsq", "qp", "socp"])
def test_a_restatement_keeps_the_minimum_and_needs_no_remedy(kind, restate):
    case = planted(kind, n=120, sparse=True)
    stated = restate(np.random.default_rng(0), Stated.of(case.problem, case.point.x))
    solution = qb.solve(stated.builder()()).raise_for_status()
    assert solution.objective == pytest.approx(stated.cost(stated.x), rel=1e-9)
    assert len(solution.attempts) <= 2  # a rough run, and an accurate one


@pytest.mark.parametrize("kind", ["lsq", "qp", "lp"])
def test_computed_zeros_leave_the_units_as_they_are(kind):
    case = planted(kind, n=40, sparse=True)
    plain = Stated.of(case.problem, case.point.x)
    dusted = restatements.computed_zeros(np.random.default_rng(0), plain)
    first, second = (equilibrate(StackedConstraints(p.builder()())) for p in (plain, dusted))
    assert second.x == pytest.approx(first.x, rel=1e-2)


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize(("digits", "within"), [(1, 1e-13), (5, 1e-10), (9, 1e-6)])
def test_slack_variables_cost_an_ill_conditioned_fit_no_digits(digits, within, store):
    """Its residual is 0 at the planted x, but for the rounding of d."""
    random, n = np.random.default_rng(digits), 20
    U, V = (np.linalg.qr(random.normal(size=(rows, n)))[0] for rows in (60, n))
    C, G, x = U * np.logspace(0, -digits, n) @ V, random.normal(size=(n, n)), random.random(n)
    lb = np.repeat([-np.inf, 0.0], n)
    problem = qb.LSQ(store(np.c_[C, 0 * C]), C @ x, A=np.c_[G, np.eye(n)], b=G @ x + 1, lb=lb)
    assert qb.solve(problem).raise_for_status().x[:n] == pytest.approx(x, abs=within)
    assert 100.0**digits / 100 <= problem.traits.costed_condition < np.inf


def test_a_banded_matrix_has_no_fill_outside_its_band():
    n, width = 500, 6
    K = sp.diags_array([1.0] * width + [20.0], offsets=range(-width, 1), shape=(n, n))
    assert analysed(sp.csr_array(K)).entries <= n * (width + 1)


def test_the_next_backend_follows_one_that_has_given_way():
    _, stated = tail.draw(20392)  # a wide fit on which PIQP needs hundreds of iterations
    solution = qb.solve(stated.builder()()).raise_for_status()
    assert solution.objective == pytest.approx(stated.cost(stated.x), rel=1e-9)
    assert len(solution.attempts) <= 2


def test_auto_goes_on_to_another_cone_solver_where_clarabel_fails(monkeypatch):
    pytest.importorskip("ecos")
    monkeypatch.setattr(Clarabel, "run", lambda *_: Outcome(qb.Status.FAILED))
    case = planted("socp")
    solution = qb.solve(case.problem).raise_for_status()
    assert solution.x == pytest.approx(case.point.x)
    assert solution.backend in registry.cone_fallbacks()
    assert qb.solve(case.problem, "clarabel").status == "failed"
    assert "ecos" not in str(qb.plan(planted("qp").problem))
