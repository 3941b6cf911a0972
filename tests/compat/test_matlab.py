import numpy as np
import pytest

import qpbridge as qb
from qpbridge.compat.matlab import lsqlin, lsqnonneg, quadprog


def test_quadprog():
    # From the origin's side, x = (1, 2, 0, 5) meets the row, the equality, lb[2] and ub[3].
    H, f = np.eye(4), [-3, -3, 4, -9]
    x, fval, exitflag, output, found = quadprog(
        H,
        f,
        [[1, 1, 0, 0]],
        [3],
        [[1, 0, 0, 0]],
        [1],
        np.zeros(4),
        [9, 9, 9, 5],
        [],
        {"Display": "off"},
    )
    assert [*x, fval, exitflag] == pytest.approx([1, 2, 0, 5, -39, 1])
    assert [*found.ineqlin, *found.eqlin] == pytest.approx([1, 1])
    assert [*found.lower, *found.upper] == pytest.approx([0, 0, 4, 0, 0, 0, 0, 4])
    assert output.constrviolation < 1e-12


def test_exit_flags():
    assert quadprog(np.eye(2), [0, 0], [1, 1], -1, [], [], [0, 0]).exitflag == -2
    assert quadprog([], [1, 0]).exitflag == -3
    assert quadprog(-np.eye(2), [], [], [], [], [], [0, 0], [1, 1]).exitflag == -6
    limited = lsqlin(
        np.eye(4), -np.ones(4), lb=[0] * 4, options={"MaxIterations": 1, "backend": "osqp"}
    )
    assert limited.exitflag == 0
    assert lsqlin([[1]], [1], [], [], [], [], [1], [0]).x.size == 0


def test_residual_signs():
    C, d = [[1, 0], [0, 1], [1, 1]], [1, -2, 1]
    x, resnorm, residual, exitflag, _, found = lsqlin(C, d, [], [], [], [], [0, 0], [])
    assert [*x, resnorm, *residual, exitflag, *found.lower] == pytest.approx(
        [1, 0, 4, 0, 2, 0, 1, 0, 2]
    )
    x, resnorm, residual, exitflag, _, dual = lsqnonneg(C, d)
    assert [*x, resnorm, *residual, exitflag, *dual] == pytest.approx([1, 0, 4, 0, -2, 0, 1, 0, -2])


def test_a_triangular_h_is_averaged_as_in_matlab():
    with pytest.warns(UserWarning, match="H is not symmetric"):
        assert quadprog([[2, 2], [0, 2]], [-3, -3]).x == pytest.approx([1, 1])


def test_errors_use_matlabs_names():
    with pytest.raises(qb.ProblemError, match="beq has 2 entries but Aeq has 1 row"):
        quadprog(np.eye(2), [0, 0], [], [], [1, 1], [1, 2])
    with pytest.raises(qb.ProblemError, match="A has 3 columns but f has 2 entries"):
        quadprog(np.eye(2), [0, 0], [1, 1, 1], 1)
    with pytest.raises(qb.ConfigError, match="unknown setting"):
        lsqnonneg([[1]], [1], {"Colour": 1})


def test_bounds_in_matlabs_forms():
    H, f = np.eye(4), np.ones(4)
    with pytest.warns(UserWarning, match="bounds every variable here"):
        assert quadprog(H, f, lb=0).x.tolist() == [0, 0, 0, 0]
    with pytest.warns(UserWarning, match="2 entries for 4 variables.*others are free"):
        assert quadprog(H, f, lb=[0, 2]).x.tolist() == [0, 2, -1, -1]
    with pytest.warns(UserWarning, match="rest is ignored"):
        assert lsqlin(H, f, ub=[0, 0, 0, 0, -9]).x.tolist() == [0, 0, 0, 0]
    assert quadprog(H, np.ones((2, 2)), lb=[[1, 3], [2, 4]]).x.tolist() == [1, 2, 3, 4]
    crossed = quadprog(np.eye(2), [], lb=[1, 1], ub=[0, 0], x0=[0.5, 0.25])
    assert (crossed.x.tolist(), crossed.fval, crossed.exitflag) == ([0.5, 0.25], None, -2)


@pytest.mark.parametrize(
    "options",
    [
        {"LargeScale": "off", "TypicalX": [1]},
        {"MaxIter": [], "TolFun": []},
        {"MaxIterations": np.inf},
        np.array([]),
    ],
)
def test_options_without_effect(options):
    assert quadprog([[1]], [1], options=options).x == [-1]


def test_a_problem_structure():
    rows = {"Aineq": [[1, 0]], "bineq": [0.5], "lb": [], "options": {"Display": "off"}}
    assert quadprog({"H": np.eye(2), "f": [-1, -1], "solver": "quadprog", **rows}).x.tolist() == [
        0.5,
        1,
    ]
    assert lsqlin({"C": np.eye(2), "d": [1, 1], "__header__": b"", **rows}).x.tolist() == [0.5, 1]
    assert lsqnonneg({"C": np.eye(2), "d": [1, -1]}).x.tolist() == [1, 0]
    with pytest.raises(qb.ProblemError, match="did you mean 'Aineq'"):
        quadprog({"H": np.eye(2), "AIneq": [[1, 0]]})
    with pytest.raises(qb.ProblemError, match="is for linprog"):
        quadprog({"f": [1], "solver": np.array(["linprog"])})
