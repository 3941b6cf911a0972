"""`relax` against slack models in CVXPY, and cases that can be worked out on paper."""

import json
import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import BACKENDS, cancelling_equalities, dense, public_data
from qpbridge.cli.main import main
from qpbridge.testing import planted

EVERYTHING = ("G", "A", "bounds", "cones")
NETLIB = "bgdbg1 bgprtr box1 ex72a forest6 galenet itest2 klein1 pilot4i woodinfe"


def slack_model(problem, soft, weights, norm):
    """Return the least cost, and the moves of each soft block."""
    x, rules, slacks = cp.Variable(problem.n), [], {}
    sizes = len(problem.h), len(problem.b), problem.n, len(problem.cones)
    for name, size in zip(EVERYTHING, sizes, strict=True):
        slacks[name] = cp.Variable(size) if name in soft and size else np.zeros(size)
    for name, values, lower, upper in (
        ("G", dense(problem.G) @ x, problem.h_lower, problem.h),
        ("A", dense(problem.A) @ x, problem.b, problem.b),
        ("bounds", x, problem.lb, problem.ub),
    ):
        low, high = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        rules += [(values + slacks[name])[low] >= lower[low]] * bool(len(low))
        rules += [(values - slacks[name])[high] <= upper[high]] * bool(len(high))
    for k, cone in enumerate(problem.cones):
        room = cone.c @ x + cone.e + slacks["cones"][k]
        rules.append(cp.norm(dense(cone.F) @ x + cone.g) <= room)
    chosen = {name: s for name, s in slacks.items() if isinstance(s, cp.Variable)}
    cost = sum(weights[name] @ (s**2 if norm == 2 else s) for name, s in chosen.items())
    model = cp.Problem(cp.Minimize(cost), [*rules, *(s >= 0 for s in chosen.values())])
    return model.solve("CLARABEL"), {name: s.value for name, s in chosen.items()}


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("soft", [("G", "A"), ("G",), EVERYTHING])
@pytest.mark.parametrize("kind", ["qp", "lp", "lsq", "socp"])
@pytest.mark.parametrize("seed", range(3))
def test_a_slack_model_agrees(kind, soft, norm, seed):
    problem = planted(kind, seed, status="infeasible", sparse=seed == 1).problem
    random = np.random.default_rng(seed)
    sizes = len(problem.h), len(problem.b), problem.n, len(problem.cones)
    weights = {k: random.uniform(0.2, 5, n) for k, n in zip(EVERYTHING, sizes, strict=True)}
    found = qb.relax(problem, soft, weights={name: weights[name] for name in soft}, norm=norm)
    least, moves = slack_model(problem, soft, weights, norm)
    cost = sum(weights[name] @ abs(found.moves[name]) ** norm for name in EVERYTHING)
    assert cost == pytest.approx(least, rel=1e-5, abs=1e-7)
    for name in EVERYTHING if norm == 2 else ():
        assert abs(found.moves[name]) == pytest.approx(moves.get(name, 0.0), abs=2e-4)
    assert qb.solve(found.problem).status == "optimal"


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("kind", ["qp", "lp", "lsq"])
def test_the_relaxed_problem_solves_on_every_backend(kind, norm, backend):
    problem = planted(kind, BACKENDS.index(backend), status="infeasible").problem
    relaxed = qb.relax(problem, norm=norm, backend=backend).problem
    solution = qb.solve(relaxed, backend)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(qb.to_cvxpy(relaxed).solve("CLARABEL"), rel=1e-4)


@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("name", NETLIB.split())
def test_the_infeasible_netlib_problems(name, norm):
    relaxation = qb.relax(qb.read(public_data("infeasible") / f"{name}.mps"), norm=norm)
    assert relaxation
    assert qb.solve(relaxation.problem).status == "optimal"


def portfolio():
    rows = {"G": [[0.05, 0.07], [1, 0]], "h_lower": [0.1, -2], "A": [[1, 1]], "b": 1, "lb": 0}
    problem = qb.QP(np.eye(2), [0, 0], **rows)
    return problem.with_names(x=["bonds", "stocks"], G=["min_return", "floor"], A=["budget"])


def test_moves_go_by_name():
    relaxation = qb.relax(portfolio(), "min_return")
    assert str(relaxation) == "`min_return` must give way by 0.03, from >= 0.1 to >= 0.07"
    assert dict(relaxation.moves) == pytest.approx({"min_return": 0.03})
    assert relaxation.moves["floor"] == relaxation.moves["A[0]"] == 0
    assert relaxation.moves["h_lower"] == pytest.approx([0.03, 0])
    assert "floor" not in relaxation.moves
    assert qb.solve(relaxation.problem).by_name() == pytest.approx({"bonds": 0, "stocks": 1})
    assert qb.relax(portfolio(), ["budget"]).moves["budget"] == pytest.approx(3 / 7)
    assert qb.relax(portfolio(), ["lb"]).moves["bonds"] == pytest.approx(1.5)
    with pytest.raises(KeyError, match="min_return"):
        relaxation.moves["min_retrun"]


def test_weights_by_position_and_an_infinite_weight():
    problem = qb.QP(None, [0.0], G=[[1], [-1]], h=[0, -4])
    assert qb.relax(problem, weights=[3, 1]).moves["G"] == pytest.approx([1, 3])
    assert qb.relax(problem, weights=[3, 1], norm=1).moves["G"] == pytest.approx([0, 4])
    assert qb.relax(problem, weights={"G[1]": np.inf}).moves["G"] == pytest.approx([4, 0])
    assert qb.relax(problem, weights=[1e12, 1e-3]).moves["G"] == pytest.approx([0, 4], abs=1e-9)


def test_crossed_bounds_and_empty_rows():
    problem = qb.QP(None, [0.0], G=[[1], [0]], h_lower=[3, 1], h=[1, 2], lb=5, ub=4)
    relaxed = qb.relax(problem, ("G", "lb")).problem
    assert [*relaxed.h_lower, *relaxed.h, *relaxed.lb, *relaxed.ub] == pytest.approx(
        [3, 0, 3, 2, 3, 4]
    )


def test_dependent_equalities_beside_a_cone_and_one_that_touches_it():
    ball = qb.Cone(np.eye(2), e=100)
    for A, b in (([[3, -1], [-2, 2], [3, -2]], [-1, -3, 3]), ([[3, 4], [6, 8]], [600, 1300])):
        assert qb.solve(qb.relax(qb.SOCP([1, 1], ball, A=A, b=b)).problem).status == "optimal"


@pytest.mark.parametrize(("size", "least_solved"), [(1.0, 18), (1e6, 14)])
def test_the_result_is_feasible_or_relax_says_that_rounding_prevents_it(size, least_solved):
    random, solved = np.random.default_rng(0), 0
    for _ in range(18):
        A, x = cancelling_equalities(random, size)
        b = 1e-5 * random.standard_normal(len(A))
        problem = qb.QP(None, random.random(len(x)), A=A, b=b, lb=0.9 * x)
        with suppress(UserWarning, qb.SolveError), warnings.catch_warnings(action="error"):
            assert qb.solve(qb.relax(problem, norm=1).problem).status == "optimal"
            solved += 1
    assert solved >= least_solved


def test_the_cost_need_not_be_convex():
    problem = qb.QP([[-1.0]], [0.0], G=[[1.0]], h=[-1.0], lb=0)
    assert qb.relax(problem).moves["G"] == pytest.approx([1.0])


def test_the_cost_need_not_fit_the_memory_limit():
    rows = sp.eye_array(1000, format="csr")
    P = sp.diags_array(np.append(-1.0, np.ones(999)))  # convex only in a dense null space
    problem = qb.QP(P, None, G=rows[1:2], h=[-1.0], A=rows[:1], b=[1.0], lb=0)
    assert qb.relax(problem, memory_limit=1e6).moves["G"] == pytest.approx([1.0])


def test_a_small_move_of_a_large_bound_shows():
    relaxation = qb.relax(qb.QP(None, [1], G=[[1]], h_lower=1000.001, ub=1000))
    assert str(relaxation).endswith("by 0.001, from >= 1000.001 to >= 1000")


@pytest.mark.parametrize("soft", ["G", "cones", ("G", "cones")])
@pytest.mark.parametrize("size", [1e-3, 1.0, 1e4])
def test_a_plane_that_misses_a_ball(soft, size):
    problem = qb.SOCP([0, 1], qb.Cone(np.eye(2), e=size), G=[[1, 0]], h_lower=3 * size)
    relaxation = qb.relax(problem, soft)
    assert sum(relaxation.moves.values()) == pytest.approx(2 * size, rel=1e-6)
    assert qb.solve(relaxation.problem).status == "optimal"


@pytest.mark.parametrize("kind", ["qp", "lp", "lsq", "socp"])
def test_a_feasible_problem_is_returned_as_it_is(kind):
    problem = planted(kind).problem
    relaxation = qb.relax(problem)
    assert relaxation.problem is problem
    assert not any([relaxation, relaxation.moves, *relaxation.moves["G"]])
    assert str(relaxation) == "The constraints can all hold."


@pytest.mark.parametrize(
    ("changes", "soft"),
    [({"lb": 2, "ub": 1}, ("G", "A")), ({}, "floor"), ({}, ()), ({"lb": np.inf}, EVERYTHING)],
)
def test_the_hard_constraints_alone_conflict(changes, soft):
    with pytest.raises(qb.SolveError, match="hard constraints alone conflict"):
        qb.relax(portfolio().replace(**changes), soft)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"soft": "budgets"}, "did you mean 'budget'"),
        ({"soft": None}, "soft must name"),
        ({"norm": np.inf}, "1 or 2"),
        ({"weights": [1, 2]}, "2 for 3 soft"),
        ({"weights": {"G": [1, 0]}}, "must be positive"),
        ({"weights": np.nan}, "must be positive"),
        ({"weights": {"lb": 1}}, "not among the soft"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(qb.ProblemError, match=message):
        qb.relax(portfolio(), **arguments)


@pytest.mark.parametrize("backend", ["auto", "clarabel"])
@pytest.mark.parametrize("changes", [{}, {"ub": -1}])
def test_an_infeasible_solve_points_to_relax(backend, changes):
    assert "`relax`" in qb.solve(portfolio().replace(**changes), backend).message


def test_a_model_relaxes_by_name():
    model = qb.Model()
    w, target = model.variable("w", 2, lb=0), model.parameter("target", 0.06)
    model.add(budget=w.sum() == 1, min_return=np.array([0.05, 0.07]) @ w >= target)
    model.minimize(qb.sum_squares(w))
    assert not model.relax()
    relaxation = model.relax("min_return", parameters={"target": 0.1})
    assert str(relaxation) == "`min_return` must give way by 0.03"
    result = relaxation.solve()
    assert [*result["w"], result.objective] == pytest.approx([0, 1, 1])
    assert model.relax("budget", parameters={target: 0.14}).moves["budget"] == pytest.approx(1)
    bounds = model.relax("w", parameters={target: 0.1})
    assert str(bounds) == "the bounds of `w[0]` must give way by 1.5"
    assert model.solve().objective == pytest.approx(0.5)
    with pytest.raises(qb.ProblemError, match="unknown constraint 'target'"):
        model.relax("target")


@pytest.mark.parametrize("norm", [1, 2])
def test_convex_constraints_move_in_their_own_units(norm):
    def rules(x, sum_squares, norm1):
        return [sum_squares(x) <= 1, norm1(x - 3) <= 2, x[0] - x[1] == 4]

    model, x, s = qb.Model(), cp.Variable(2), cp.Variable(3)
    own = rules(model.variable("x", 2), qb.sum_squares, qb.norm1)
    model.add(ball=own[0], rest=own[1:])
    found = model.relax(weights={"rest": [2, 3]}, norm=norm).moves
    ball, diamond, line = (rule.expr for rule in rules(x, cp.sum_squares, cp.norm1))
    cost = cp.Minimize(np.array([1, 2, 3]) @ cp.abs(s) ** norm)
    cp.Problem(cost, [ball <= s[0], diamond <= s[1], line == s[2]]).solve("CLARABEL")
    assert [found["ball"], *found["rest"]] == pytest.approx(s.value, abs=1e-3)


def test_the_command(tmp_path, capsys):
    path = str(tmp_path / "plan.json")
    qb.write(portfolio(), path)
    assert main(["solve", path, "--relax", "--soft", "G"]) == 0
    assert "`min_return` must give way by 0.03" in capsys.readouterr().out
    assert main(["solve", path, "--relax", "--norm", "1", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["moves"] == pytest.approx({"min_return": 0.03})
    assert "relaxed problem" in document["message"]
    assert main(["solve", path, "--relax", "--soft", "floor"]) == 1
    assert "hard constraints alone conflict" in capsys.readouterr().err
    assert (
        main(["solve", path, "--soft", "G"]) == main(["solve", path, "--relax", "--soft", "g"]) == 2
    )
