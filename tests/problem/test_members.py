"""A problem shows only public members, and what derives another from it leaves it as it was."""

import numpy as np
import pytest

import qpbridge as qb
from qpbridge.problem.curvature import Curvature, Definiteness
from qpbridge.problem.derived import (
    marked,
    sharing_with,
    with_curvature,
    with_objective_matrix,
    with_traits,
)
from qpbridge.problem.facts import structure_of
from qpbridge.problem.names import Names

SHARED = {"n", "G", "h", "h_lower", "A", "b", "lb", "ub", "cones", "names", "maximize", "traits"}
SHARED |= {"objective", "objective_matrix", "replace", "with_names"}
OWN = {
    "QP": {"P", "q", "constant", "from_osqp"},
    "SOCP": {"P", "q", "constant"},
    "LSQ": {"C", "d", "weights", "ridge", "target"},
}
MAKE = {
    "QP": lambda: qb.QP(np.eye(2), [1, 1], G=[[1, 1]], h=1),
    "SOCP": lambda: qb.SOCP([1, 1], [qb.Cone(np.eye(2), e=1)], P=np.eye(2)),
    "LSQ": lambda: qb.LSQ(np.eye(2), [1, 1], G=[[1, 1]], h=1, weights=[1, 2]),
}
DERIVE = {
    "marked": lambda problem, twin: marked(problem, Names(("a", "b")), True),
    "sharing_with": sharing_with,
    "with_curvature": lambda problem, twin: with_curvature(problem, Curvature(Definiteness.PSD)),
    "with_objective_matrix": lambda problem, twin: with_objective_matrix(problem, 2 * np.eye(2)),
    "with_traits": lambda problem, twin: with_traits(problem, structure_of(twin)),
}


def shown(item):
    return {name for name in dir(item) if name[0] != "_"}


@pytest.mark.parametrize("backend", ["auto", "clarabel"])
@pytest.mark.parametrize("kind", MAKE)
def test_a_solved_problem_shows_only_public_members(kind, backend):
    problem = MAKE[kind]()
    qb.solve(problem, backend).raise_for_status()
    assert shown(problem) == SHARED | OWN[kind]
    assert shown(problem.cones) == {"matrix", "offset", "sizes", "split"}


@pytest.mark.parametrize("name", DERIVE)
@pytest.mark.parametrize("kind", MAKE)
def test_deriving_leaves_a_problem_as_it_was(kind, name):
    problem, twin = MAKE[kind](), MAKE[kind]()
    qb.solve(problem).raise_for_status()
    before = dict(vars(problem))
    assert DERIVE[name](problem, twin) is not problem
    assert vars(problem).keys() == before.keys()
    assert all(vars(problem)[key] is value for key, value in before.items())
