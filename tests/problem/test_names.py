"""Names, and the sense of a maximisation."""

import pickle

import numpy as np
import pytest

import qpbridge as qb
from samples import JSON, read_text

PLAIN = qb.QP(np.eye(2), [-3, -3], G=[1, 0], h=1, A=[0, 1], b=2, lb=0)
NAMED = PLAIN.with_names(x=["wheat", "rye"], G=["land"], A=["order"])


@pytest.mark.parametrize("backend", ["auto", "osqp"])
def test_names_reach_solutions(backend):
    solution = pickle.loads(pickle.dumps(qb.solve(NAMED, backend)))
    assert solution.by_name() == pytest.approx({"wheat": 1, "rye": 2})
    assert solution.by_name("z") | solution.by_name("y") == pytest.approx({"land": 2, "order": 1})
    assert qb.solve(PLAIN, backend).by_name("z") == pytest.approx({"G[0]": 2})


def test_a_cone_by_name_gives_its_tau(tmp_path):
    solution = qb.solve(read_text(tmp_path, "a.json", JSON))
    assert solution.by_name("z_cone") == pytest.approx({"disc": 5})


def test_names_reach_conflicts():
    problem = NAMED.replace(h=-1)
    found = qb.conflict(problem)
    assert found.names == ("land", "wheat")
    assert str(found).splitlines()[1:] == ["  land: wheat <= -1", "  bound: wheat >= 0"]
    with pytest.raises(qb.SolveError, match="infeasible"):
        qb.solve(problem).by_name()


def test_names_stay_wherever_their_number_does():
    assert not any(PLAIN.names)
    assert pickle.loads(pickle.dumps(NAMED)).names == NAMED.replace(q=[1, 1]).names == NAMED.names
    assert NAMED.replace(G=np.eye(2), h=[1, 1]).names == (("wheat", "rye"), (), ("order",), ())


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a"], "there are 1, but it needs 2"),
        (["a", "a"], "repeated"),
        ("ab", "list of strings"),
        ([1, 2], "list of strings"),
    ],
)
def test_wrong_names(names, message):
    with pytest.raises(qb.ProblemError, match=message):
        PLAIN.with_names(x=names)


def test_a_maximisation_must_be_concave(tmp_path):
    with pytest.raises(qb.NonConvexError, match="maximised, but is not concave"):
        qb.solve(read_text(tmp_path, "a.json", '{"maximize": true, "P": 2, "q": 0}'))


def test_every_objective_is_in_the_sense_of_the_file(tmp_path):
    problem = read_text(tmp_path, "a.json", '{"maximize": true, "P": -2, "q": 6, "constant": 1}')
    exported = qb.to_cvxpy(problem)
    values = [
        problem.objective([3]),
        problem.with_names(x=["a"]).replace(ub=5).objective([3]),
        qb.check(problem, [3]).objective,
        qb.solve(problem).objective,
        qb.solve(problem, "osqp").objective,
        qb.solve(problem, "cvxpy").objective,
        qb.prepare(problem).solve(ub=np.array([5.0])).objective,
        *qb.solve_batch(problem, ub=[[5], [6]]).objective,
        qb.solve_batch(problem, "osqp", ub=[[5]])[0].objective,
        exported.solve(solver="CLARABEL"),
    ]
    assert values == pytest.approx([10] * len(values))
