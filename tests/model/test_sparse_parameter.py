"""A sparse parameter gives what the same matrix gives as a constant, whatever its pattern."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb

N = 320
TARGET = np.cos(np.arange(N))
FIRST = sp.diags_array([2.0, -0.9], offsets=[0, -1], shape=(N, N), format="csr")
OTHER = sp.diags_array([3.0, 0.5, 1.0], offsets=[0, 1, -7], shape=(N, N), format="csc")

USES = {
    "equality": lambda A, x, p: (qb.sum_squares(x), [A @ x == TARGET]),
    "fit": lambda A, x, p: (qb.sum_squares(A @ x - TARGET), []),
    "inner product": lambda A, x, p: ((A @ x - TARGET) @ (A @ x - TARGET), []),
    "from the left": lambda A, x, p: (qb.sum_squares(x @ A - TARGET), []),
    "multiple": lambda A, x, p: (qb.sum_squares(x - (-2 * p * A.T) @ x - TARGET), []),
    "twice": lambda A, x, p: (qb.sum_squares(A @ (A @ x + 1) - TARGET), []),
    "of data": lambda A, x, p: (qb.sum_squares(x - A @ (p * TARGET)), []),
    "columns": lambda A, x, p: (qb.sum_squares(A @ np.stack([x, 2 * x], 1) - 1), []),
    "nested": lambda A, x, p: (qb.sum_squares(x - TARGET), [p * abs(A @ x)[::2] <= 0.1]),
    "one entry": lambda A, x, p: (qb.sum_squares(A @ x - TARGET * (1 + A[0, 1])), []),
}


def built(use, matrix, *, as_parameter):
    model = qb.Model()
    A = model.parameter("A", matrix) if as_parameter else matrix
    x, p = model.variable("x", N), model.parameter("p", 0.5)
    if use == "multiple" and not as_parameter:
        p = 0.5
    cost, constraints = USES[use](A, x, p)
    model.minimize(cost)
    model.add(*constraints)
    return model


@pytest.mark.parametrize("use", USES)
def test_any_value_gives_the_answer_of_the_constant(use):
    model, results = built(use, FIRST, as_parameter=True), []
    for value in (FIRST, 1.5 * FIRST, OTHER, FIRST, OTHER.toarray()):
        expected = built(use, sp.csr_array(value), as_parameter=False).solve().raise_for_status()
        results.append((model.solve(parameters={"A": value}), expected))
    for found, expected in results:  # the earlier ones too, after the pattern has grown
        assert found["x"] == pytest.approx(expected["x"], abs=1e-9)
        assert found.objective == pytest.approx(expected.objective, abs=1e-9)
    assert results[0][0]["A"] == pytest.approx(FIRST.toarray())


def test_a_pickled_model_still_takes_another_pattern():
    model = pickle.loads(pickle.dumps(built("equality", FIRST, as_parameter=True)))
    assert OTHER @ model.solve(parameters={"A": OTHER})["x"] == pytest.approx(TARGET)


def test_bad_values_are_named():
    model = built("equality", FIRST, as_parameter=True)
    for value, words in (
        (FIRST * np.nan, r"'A'\[0, 0\] is NaN"),
        (FIRST[:5], "does not fit"),
        (FIRST * 1j, "complex"),
        (FIRST * np.inf, "as 'A' is"),
    ):
        with pytest.raises(qb.ProblemError, match=words):
            model.solve(parameters={"A": value})


def test_memory_goes_with_the_entries():
    n = 20_000
    A, model = sp.diags_array([2.0, -1.0], offsets=[0, -1], shape=(n, n)), qb.Model()
    tracemalloc.start()
    model.add(model.parameter("A", A) @ model.variable("x", n) == 1)
    problem, peak = model.problem({"A": A.T}), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(problem.A - A.T).max() == 0
    assert peak < 2000 * n
