"""What the first release pickled still opens, and works."""

import pickle
from pathlib import Path

import pytest

import qpbridge as qb

SAVED = Path(__file__).parents[1] / "data/version_1.pickle"


@pytest.mark.parametrize("backend", ["auto", "clarabel"])
@pytest.mark.parametrize("kind", ["qp", "lsq", "socp", "infeasible"])
def test_problems_solutions_and_prepared_problems(kind, backend):
    problem, solution, prepared = pickle.loads(SAVED.read_bytes())[kind, backend]
    for found in (solution, prepared.solve(), qb.solve(problem, backend, warm_start=solution)):
        assert found.status == found.attempts[-1].status
        if kind == "infeasible":
            assert found.certificate.z == pytest.approx([1])
        else:
            assert found.x == pytest.approx([0, 1], abs=1e-9)
    assert "2 variables" in str(problem.traits)
