import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from degenerate import degenerate
from helpers import assert_farkas, assert_irreducible
from qpbridge.solving import conflict as module
from qpbridge.testing import planted


@pytest.fixture(params=["vertex", "filter"])
def _method(request, monkeypatch):
    if request.param == "filter":
        monkeypatch.setattr(module, "DENSE_NNLS_UP_TO", -1)


@pytest.mark.usefixtures("_method")
def test_it_reads_in_the_users_terms():
    G = [[0, 0, 1], [1, -2.5, 0], [1, 1, 1]]
    problem = qb.LSQ(np.eye(3), [0, 0, 0], G, [9, 4, 99], [1, 0, 1], 7, lb=-50, ub=[9, 0, 2])
    found = qb.conflict(problem)
    assert list(found) == [("b", 0), ("h", 1), ("ub", 1), ("ub", 2)]
    assert str(found).splitlines() == [
        "These 4 constraints cannot all hold:",
        "  row 0 of A: x[0] + x[2] = 7",
        "  row 1 of G: x[0] - 2.5 x[1] <= 4",
        "  ub[1]: x[1] <= 0",
        "  ub[2]: x[2] <= 2",
    ]
    assert_farkas(problem, found.certificate)


@pytest.mark.usefixtures("_method")
@pytest.mark.parametrize("backend", ["auto", "clarabel"])
def test_conflicts_are_irreducible(backend):
    problems = [
        planted("lp", seed, sparse=seed % 2, status="infeasible").problem for seed in range(3)
    ]
    problems += [p for p, status, _ in map(degenerate, range(60)) if status == "infeasible"]
    for problem in problems:
        found = qb.conflict(problem, config={"backend": backend})
        assert found.irreducible
        assert_irreducible(problem, found)


def test_cones_take_part():
    discs = [qb.Cone(np.eye(2), [-centre, 0], None, radius) for centre, radius in ((0, 9), (0, 1))]
    found = qb.conflict(qb.SOCP([0, 0], discs, [[-1, -1], [1, 0]], [-2, 5]))
    assert (list(found), found.irreducible) == ([("h", 0), ("cones", 1)], True)


@pytest.mark.parametrize(
    ("limits", "members"),
    [
        ({"lb": [0, 2], "ub": 1}, [("lb", 1), ("ub", 1)]),
        ({"G": [[1, 1]], "h": -np.inf}, [("h", 0)]),
        ({"G": [[1, 1], [0, 0]], "h_lower": [0, 1]}, [("h_lower", 1)]),
        ({"lb": 0}, []),
    ],
)
def test_simple_cases(limits, members):
    found = qb.conflict(qb.QP(None, [-1, -1], **limits))
    assert (list(found), bool(found)) == (members, bool(members))


def test_no_time_is_no_verdict():
    with pytest.raises(qb.SolveError):
        qb.conflict(planted("lp", status="infeasible").problem, time_limit=0)


def test_a_long_chain():
    n = 1200
    steps = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    found = qb.conflict(qb.QP(None, np.zeros(n), steps, -1, lb=0, ub=100))
    rows = [position for kind, position in found if kind == "h"]
    assert found.irreducible
    assert rows == list(range(rows[0], rows[0] + len(rows)))
    assert len(rows) > 100
    assert found.members[len(rows) :] == (("lb", rows[0]), ("ub", rows[-1] + 1))
