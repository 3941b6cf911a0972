"""Each remedy has a problem that is solved with it, and not without."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from field_cases import FIELD_CASES, field_case, verdict
from helpers import ROOT, public_data
from plants import PLANTS, closed_loop
from qpbridge.extend import Outcome, Point
from qpbridge.planning import registry
from qpbridge.solving import remedies, session, strategies
from qpbridge.testing import planted
from qpbridge_adapters.clarabel import Clarabel
from qpbridge_adapters.piqp import PIQP
from shifted import outcome, shifted

CASES = {path.stem: path for path in FIELD_CASES}


class Stuck(Clarabel):
    """Gives up unless it is asked for more than it first is."""

    def run(self, state, problem, request):
        if request.accuracy < self.accuracies(1e-8)[0]:
            return super().run(state, problem, request)
        return Outcome(qb.Status.OPTIMAL, Point.of(problem))


class Picky(Clarabel):
    """Gives up unless a pass has changed the costs."""

    def run(self, state, problem, request):
        if np.array_equal(problem.q, planted("qp").problem.q):
            return Outcome(qb.Status.FAILED)
        return super().run(state, problem, request)


class Mute(Clarabel):
    def run(self, state, problem, request):
        return Outcome(qb.Status.FAILED)


class Tired(Clarabel):
    """Stops near the answer, at a limit of its own."""

    def run(self, state, problem, request):
        point = super().run(state, problem, request).point
        return Outcome(qb.Status.LIMIT, replace(point, x=point.x + 1e-4))


class Careless(PIQP):
    """Loses the small block of `two_blocks`, unless that comes alone."""

    sizes = ()

    def run(self, state, problem, request):
        Careless.sizes += (problem.n,)
        outcome = super().run(state, problem, request)
        x = outcome.point.x.copy()
        x[-2:] *= problem.n not in (52, 6002)
        return replace(outcome, point=replace(outcome.point, x=x))


def independent_blocks():
    return qb.solve(two_blocks(50), "careless", refine=False).status == "optimal"


def steepest_ray():
    """The backend gives no point at all."""
    return qb.solve(qb.QP(None, [-1, 0], [[1, -1]], 1, lb=0), "mute").status == "unbounded"


def nearest_point():
    """DAQP gives no certificates."""
    return outcome(0, "qp", "daqp", feasible=False) == "right"


def restatement():
    """The answer is far from the origin, where the backend has no digits left for it."""
    return qb.solve(shifted(1, "qp")[0], "clarabel", refine=False).status == "optimal"


def accuracy():
    case = planted("qp")
    solution = qb.solve(case.problem, "stuck", refine=False)
    return solution.status == "optimal" and np.allclose(solution.x, case.point.x)


def other_backend():
    case = planted("qp")
    solution = qb.solve(
        case.problem, ["osqp", "piqp"], refine=False, options={"osqp": {"max_iter": 1}}
    )
    return solution.status == "optimal" and np.allclose(solution.x, case.point.x)


def other_route():
    case = planted("qp")
    solution = qb.solve(case.problem, "picky", refine=False)
    return solution.status == "optimal" and np.allclose(solution.x, case.point.x)


def orthogonal_columns():
    problem, expect = field_case(CASES["huber_raw_timestamps"])
    solution = qb.solve(problem, "daqp")
    return verdict(problem, solution, expect) == "right" and len(solution.attempts) <= 3


def full_finish():
    """The backend never converges, but its point is near enough to be finished."""
    case = planted("qp")
    solution = qb.solve(case.problem, "tired")
    return solution.status == "optimal" and np.allclose(solution.x, case.point.x)


def full_run():
    """PIQP needs more iterations than `auto` first gives it. The later remedies only take long."""
    problem = qb.read(public_data("maros_meszaros") / "LISWET12.mat")
    kept = (strategies.first_route, remedies.accuracy, remedies.full_run)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(session, "STRATEGIES", [each for each in session.STRATEGIES if each in kept])
        patch.setattr(registry, "automatic", lambda: ("piqp", "clarabel"))
        patch.setattr(remedies, "other_backend", lambda solve, count: None)
        return qb.solve(problem).status == "optimal"


def narrow_contradiction():
    """A bound on a state cannot be kept, by 1e-8. The backends neither converge nor prove that."""
    plant = PLANTS["a quadrotor between waypoints"]._replace(noise=0.0)
    P, steps = closed_loop(plant, lambda P, step: qb.solve(qb.QP(P, **step), max_attempts=4).x, 14)
    prepared = qb.prepare(qb.QP(P, **steps[0]), max_attempts=4)
    return [prepared.solve(**step).status for step in steps][-1] == "infeasible"


def wider_bounds():
    """The rows contradict each other by less than `tol`."""
    b = [0.333333333, 0.333333333, 0.666666667]
    problem = qb.QP(np.eye(2), None, A=[[1, 0], [0, 1], [1, 1]], b=b)
    return qb.solve(problem).status == "optimal"


REMEDIES = [each for each in strategies.STRATEGIES if each.__module__ == remedies.__name__]


def leave_out(remedy, monkeypatch):
    others = [each for each in strategies.STRATEGIES if each is not remedy]
    monkeypatch.setattr(session, "STRATEGIES", others)


@pytest.mark.parametrize("remedy", REMEDIES, ids=lambda remedy: remedy.__name__)
def test_it_is_needed(remedy, monkeypatch, plug_in):
    plug_in(stuck=Stuck, mute=Mute, picky=Picky, tired=Tired, careless=Careless)
    is_solved = globals()[remedy.__name__]
    assert is_solved()
    leave_out(remedy, monkeypatch)
    assert not is_solved()


def test_more_exact_factors_do_not_carry_a_point_along_a_ray():
    """P has rank 1. At 1e16 along its ray, all errors would pass for rounding."""
    problem = qb.read(ROOT / "tests/data/flat_ray.json")
    assert qb.solve(problem, "highs").status != "optimal"


def two_blocks(n=6000):
    P = sp.block_diag([sp.diags([-1, 2.01, -1], [-1, 0, 1], shape=(n, n)), [[2, 1], [1, 2]]])
    G = sp.block_diag([sp.diags([1.0, 1.0], [0, 1], shape=(n - 1, n)), [[1, 1]]])
    return qb.QP(P, np.random.default_rng(0).normal(size=n + 2), G, np.ones(n), lb=-1)


def test_a_large_block_keeps_an_answer_that_passes(plug_in):
    """So only the small one is run again."""
    plug_in(careless=Careless)
    Careless.sizes = ()
    qb.solve(two_blocks(), "careless", refine=False, tol=1e-4).raise_for_status()
    assert 6000 not in Careless.sizes
    assert Careless.sizes[-1] == 2


@pytest.mark.parametrize("max_iter", [25, 150])
def test_a_limit_keeps_its_status_and_the_best_point(max_iter):
    problem = two_blocks()
    solution = qb.solve(problem, "osqp", refine=False, max_iter=max_iter, tol=1e-13)
    assert solution.status == "limit"
    assert solution.objective == pytest.approx(qb.solve(problem, "piqp").objective, rel=0.1)


def test_crossed_bounds_in_a_later_step_reach_no_backend(capfd):
    prepared = qb.prepare(qb.QP(np.eye(2), [1, 1], lb=-1, ub=1), "osqp")
    assert prepared.solve().status == "optimal"
    assert prepared.solve(lb=[2, -1]).certificate.crossed == ("x", 0)
    assert capfd.readouterr() == ("", "")
