"""Each remedy has a problem that is solved with it, and not without."""

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from field_cases import FIELD_CASES, beside, field_case, verdict
from qpbridge.extend import Outcome, Point
from qpbridge.solving import remedies
from qpbridge.testing import planted
from qpbridge_adapters.clarabel import Clarabel
from shifted import outcome, shifted

CASES = {path.stem: path for path in FIELD_CASES}


class Stuck(Clarabel):
    """Gives up unless it is asked for more than it first is."""

    def run(self, state, problem, request):
        if request.accuracy < self.accuracies(1e-8)[0]:
            return super().run(state, problem, request)
        return Outcome(qb.Status.OPTIMAL, Point.of(problem))


def independent_blocks():
    problem = beside(qb.QP(None, [-1 - 1e-9, 1], [[1, -1]], 1, lb=0))
    return qb.solve(problem, "clarabel").status == "unbounded"


def diagnosis():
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
    problem, expect = field_case(CASES["huber_raw_timestamps"])
    return verdict(problem, qb.solve(problem, "osqp"), expect) == "right"


NEEDED_BY = {
    remedies.IndependentBlocks: independent_blocks,
    remedies.Diagnosis: diagnosis,
    remedies.Restatement: restatement,
    remedies.Accuracy: accuracy,
    remedies.OtherBackend: other_backend,
    remedies.OtherRoute: other_route,
}


@pytest.mark.parametrize("remedy", remedies.REMEDIES, ids=lambda remedy: remedy.__name__)
def test_it_is_needed(remedy, monkeypatch, plug_in):
    plug_in(stuck=Stuck)
    assert NEEDED_BY[remedy]()
    monkeypatch.setattr(remedies, "REMEDIES", [r for r in remedies.REMEDIES if r is not remedy])
    assert not NEEDED_BY[remedy]()


def two_blocks(n=6000):
    P = sp.block_diag([sp.diags([-1, 2.01, -1], [-1, 0, 1], shape=(n, n)), [[2, 1], [1, 2]]])
    G = sp.block_diag([sp.diags([1.0, 1.0], [0, 1], shape=(n - 1, n)), [[1, 1]]])
    return qb.QP(P, np.random.default_rng(0).normal(size=n + 2), G, np.ones(n), lb=-1)


def test_a_large_block_keeps_an_answer_that_passes(monkeypatch):
    """So only the small one is run again."""
    solution = qb.solve(two_blocks(), "piqp", refine=False).raise_for_status()
    monkeypatch.setattr(remedies, "REMEDIES", [remedies.Accuracy])
    assert len(solution.attempts) == len(qb.solve(two_blocks(), "piqp", refine=False).attempts) + 1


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
