"""Repeated solves with cones. Each step projects a point on a friction cone, in closed form."""

import numpy as np
import pytest

import qpbridge as qb
from helpers import CONE_BACKENDS
from qpbridge.planning import registry

STEPS = [
    (np.array([3 * np.cos(t), 2.0, 4 * np.sin(t)]), 0.5 + 0.1 * t) for t in np.linspace(0, 6, 25)
]


def friction(mu):
    return [qb.Cone(np.eye(2, 3), c=[0, 0, mu])]


def projection(wanted, mu):
    radius = np.linalg.norm(wanted[:2])
    normal = max(mu * radius + wanted[2], 0) / (1 + mu**2)
    return wanted if radius <= mu * wanted[2] else np.append(wanted[:2] * mu / radius, 1) * normal


PROBLEM = qb.SOCP(np.ones(3), friction(0.5), P=np.eye(3))


@pytest.mark.parametrize("backend", ["auto", *CONE_BACKENDS])
def test_prepared_steps_and_batches(backend):
    prepared, expected = (
        qb.prepare(PROBLEM, backend),
        np.array([projection(*step) for step in STEPS]),
    )
    found = [
        prepared.solve(q=-wanted, cones=friction(mu)).raise_for_status().x for wanted, mu in STEPS
    ]
    assert np.array(found) == pytest.approx(expected, abs=1e-7)
    q, cones = [-wanted for wanted, _ in STEPS], [friction(mu) for _, mu in STEPS]
    assert qb.solve_batch(PROBLEM, backend, q=q, cones=cones).x == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("backend", "new_cones"), [("clarabel", True), ("qoco", True), ("scs", False)]
)
def test_the_backend_is_set_up_once(backend, new_cones, monkeypatch):
    adapter, calls = type(registry.load(backend)), []
    set_up = adapter.set_up
    monkeypatch.setattr(adapter, "set_up", lambda *given: calls.append(1) or set_up(*given))
    prepared = qb.prepare(PROBLEM, backend)
    for wanted, mu in STEPS[:3]:
        changes = {"cones": friction(mu)} if new_cones else {}
        solution = prepared.solve(q=-wanted, **changes)
        assert solution.x == pytest.approx(projection(wanted, mu if new_cones else 0.5))
    assert len(calls) == 1


def test_auto_goes_on_from_the_last_answer_and_still_finds_other_statuses():
    prepared = qb.prepare(PROBLEM.replace(ub=9))
    backends = [prepared.solve(q=-wanted).backend for wanted, _ in STEPS[:3]]
    assert backends == ["clarabel", "active_set", "active_set"]
    assert prepared.solve(ub=-1).status == "infeasible"
    assert prepared.solve(q=-STEPS[3][0]).x == pytest.approx(projection(STEPS[3][0], 0.5))


def test_a_batch_needs_cones_of_one_size():
    with pytest.raises(qb.ProblemError, match="item 1 differ"):
        qb.solve_batch(PROBLEM, cones=[friction(1), friction(1) * 2])
    with pytest.raises(qb.ProblemError, match="list of lists"):
        qb.solve_batch(PROBLEM, cones=friction(1) * 2)
