"""Differential tests against the installed qpsolvers."""

import inspect

import numpy as np
import pytest
import qpsolvers as theirs
import scipy.sparse as sp

from qpbridge.compat import qpsolvers as ours

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::PendingDeprecationWarning")

RANDOM = np.random.default_rng(0)
R, s, G = (
    RANDOM.standard_normal((7, 4)),
    3 * RANDOM.standard_normal(7),
    RANDOM.standard_normal((5, 4)),
)
P, q = R.T @ R, -R.T @ s
BLOCKS = {
    "inequalities": {"G": G, "h": np.full(5, 0.3)},
    "one row": {"G": G[0], "h": np.array([-1.0])},
    "equalities": {"A": np.ones(4), "b": np.array([1.0])},
    "lower bounds": {"lb": np.zeros(4)},
    "all": {
        "G": G,
        "h": np.ones(5),
        "A": G[:1] + 1,
        "b": np.array([0.2]),
        "lb": -np.ones(4),
        "ub": np.full(4, 0.2),
    },
}
TIGHT = {name: {"eps_abs": 1e-9, "eps_rel": 1e-9} for name in ("osqp", "proxqp", "scs")}
SOLVERS = ["clarabel", "daqp", "highs", "osqp", "piqp", "proxqp", "quadprog", "scs"]


@pytest.mark.parametrize("blocks", BLOCKS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_results_shapes_and_signs(solver, blocks):
    given, options = BLOCKS[blocks], TIGHT.get(solver, {})
    found, expected = (
        m.solve_problem(m.Problem(P, q, **given), solver, **options) for m in (ours, theirs)
    )
    assert found.found is True
    assert found.is_optimal(1e-8)
    for name in ("x", "y", "z", "z_box"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), abs=1e-5), name
    assert ours.solve_qp(P, q, **given, solver=solver, initvals=found.x) == pytest.approx(found.x)
    W = np.diag(np.arange(1.0, 8))
    fits = [m.solve_ls(R, s, **given, W=W, solver=solver, **options) for m in (ours, theirs)]
    assert fits[0] == pytest.approx(fits[1], abs=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "solve_qp",
        "solve_ls",
        "solve_problem",
        "solve_unconstrained",
        "Problem",
        "Solution",
        "ActiveSet",
    ],
)
def test_signatures_and_members(name):
    def outline(module):
        item = getattr(module, name)
        parameters = [
            (p.name, p.kind, repr(p.default)) for p in inspect.signature(item).parameters.values()
        ]
        return parameters, {member for member in dir(item) if member[0] != "_"}

    assert outline(ours)[0] == outline(theirs)[0]
    assert outline(ours)[1] >= outline(theirs)[1]


def test_solver_lists():
    for name in ("available_solvers", "dense_solvers", "sparse_solvers"):
        assert set(getattr(ours, name)) >= set(getattr(theirs, name)) & set(SOLVERS)


def outcome(module, call):
    try:
        return call(module)
    except module.QPError as error:
        return type(error).__name__


FLAT, ONE = np.diag([1.0, 0.0]), np.ones(2)


@pytest.mark.parametrize(
    "call",
    [
        lambda m: m.solve_qp(P, q),
        lambda m: m.solve_ls(R, s),
        lambda m: m.solve_qp(P, q, solver="nothing"),
        lambda m: m.solve_problem(m.Problem(P, q), None),
        lambda m: m.solve_qp(P, q, G, solver="daqp"),
        lambda m: m.solve_qp(P, q, b=ONE, solver="daqp"),
        lambda m: m.solve_qp(-P, q, solver="quadprog"),
        lambda m: m.Problem(P, P),
        lambda m: m.solve_unconstrained(m.Problem(FLAT, ONE)),
        lambda m: m.solve_qp(FLAT, ONE, ub=ONE, solver="quadprog"),
        *(
            lambda m, k=k: m.solve_qp(FLAT, ONE, ub=ONE, solver=k)
            for k in ("osqp", "clarabel", "piqp")
        ),
        *(
            lambda m, k=k: m.solve_qp(np.eye(2), ONE, ONE, -ONE[:1], lb=ONE, solver=k)
            for k in SOLVERS
        ),
        lambda m: m.solve_problem(m.Problem(np.eye(2), ONE, ONE, -ONE[:1], lb=ONE), "daqp").found,
        lambda m: m.solve_unconstrained(m.Problem(P, q)).x.round(5).tolist(),
        lambda m: m.Problem(P, q).get_cute_classification("X"),
        lambda m: m.Problem(sp.csc_matrix(P), q).cond(m.ActiveSet()),
        lambda m: (m.Solution(m.Problem(P, q)).duality_gap(), m.ActiveSet([1]).lb_indices),
    ],
)
def test_failures_and_exception_types(call):
    assert outcome(ours, call) == outcome(theirs, call)


@pytest.mark.parametrize("blocks", [*BLOCKS.values(), {}])
def test_problem_and_solution_methods(blocks, tmp_path):
    def facts(m, other):
        problem = m.Problem(P, q, **blocks)
        other.Problem(P, q, **blocks).save(str(tmp_path / m.__name__))
        loaded = m.Problem.load(str(tmp_path / f"{m.__name__}.npz"))
        shapes = [None if part is None else part.shape for part in loaded.unpack()]
        y, z = (np.ones(len(blocks.get(name, ()))) for name in "bh")
        z_box = np.array([-1.0, 0, 0, -2]) if "lb" in blocks else np.empty(0)
        guess = m.Solution(problem, found=True, x=np.arange(-1.0, 3), y=y, z=z, z_box=z_box)
        numbers = [guess.primal_residual(), guess.dual_residual(), guess.duality_gap()]
        numbers.append(problem.cond(m.ActiveSet([0] * ("G" in blocks), [1] * ("lb" in blocks))))
        return shapes, problem.is_unconstrained, problem.get_cute_classification("A"), numbers

    *found, numbers = facts(ours, theirs)
    *expected, their_numbers = facts(theirs, ours)
    assert (found, numbers) == (expected, pytest.approx(their_numbers))


def test_what_we_solve_and_they_refuse():
    assert ours.solve_qp(FLAT, ONE, lb=-ONE, solver="quadprog") == pytest.approx([-1, -1])
    assert ours.solve_qp(sp.csc_matrix(FLAT), ONE, lb=-ONE, solver="daqp") == pytest.approx(
        [-1, -1]
    )
    assert ours.solve_qp(FLAT, ONE, lb=-ONE, solver="auto", tol=1e-6) == pytest.approx([-1, -1])


@pytest.mark.parametrize("solver", ["highs", "proxqp"])
def test_solvers_with_an_adapter_do_not_go_through_cvxpy(solver):
    assert ours.solve_problem(ours.Problem(P, q), solver).extras["solution"].backend == solver


def test_keywords_reach_the_backend():
    assert ours.solve_qp(P, q, **BLOCKS["all"], solver="osqp", max_iter=1) is None
    with pytest.raises(ours.ParamError, match="did you mean 'eps_abs'"):
        ours.solve_qp(P, q, solver="osqp", epsabs=1e-3)


@pytest.mark.parametrize(
    "keywords",
    [
        {"solver": "osqp", "polish": True, "warm_start": True, "raise_error": True},
        {"solver": "piqp", "backend": "dense"},
        {"solver": "proxqp", "backend": "sparse", "rho": 1e-7, "mu_eq": 1e-4, "z": [0.0]},
        {"solver": "highs", "highs_options": {"presolve": "off"}, "time_limit": 10},
        {"solver": "quadprog", "factorized": True},
    ],
    ids=lambda keywords: keywords["solver"],
)
def test_keywords_that_qpsolvers_translates(keywords):
    P = np.array([[2.0, 1], [1, 2]])
    given = np.linalg.inv(np.linalg.cholesky(P).T) if "factorized" in keywords else P
    assert ours.solve_qp(given, [-3, -3], [1, 1], [1], **keywords) == pytest.approx([0.5, 0.5])
