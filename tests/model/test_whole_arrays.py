"""Products of stacks, `einsum`, `convolve` and norms mean what they mean for numbers."""

import numpy as np
import pytest

import qpbridge as qb

RANDOM = np.random.default_rng(0)


def assert_as_for_numbers(function, *shapes):
    """Each operand in turn is the variable. The others are numbers, and then parameters."""
    values = [RANDOM.normal(size=shape) for shape in shapes]
    expected = function(*values)
    for k, with_parameters in np.ndindex(len(values), 2):
        model = qb.Model()
        operands = [
            model.parameter(f"p{j}", v) if with_parameters else v for j, v in enumerate(values)
        ]
        operands[k] = model.variable("x", shapes[k], values[k], values[k])
        found = function(*operands)
        assert found.shape == np.shape(expected)
        assert model.solve()[found] == pytest.approx(expected)


@pytest.mark.parametrize(
    "shapes",
    [
        ((5, 3, 4), (5, 4, 1)),
        ((5, 3, 4), (4,)),
        ((3,), (5, 3, 4)),
        ((2, 1, 3, 4), (5, 4, 2)),
        ((3, 4), (2, 4, 4)),
    ],
)
def test_stacks(shapes):
    assert_as_for_numbers(lambda a, b: a @ b, *shapes)


@pytest.mark.parametrize(
    ("subscripts", "shapes"),
    [
        ("kij,kj->ki", [(5, 3, 4), (5, 4)]),
        ("ij,jk", [(3, 4), (4, 2)]),
        ("ba", [(3, 4)]),
        ("ii", [(3, 3)]),
        ("ii->i", [(3, 3)]),
        ("i, j -> ji", [(3,), (2,)]),
        ("...j,...j->...", [(2, 1, 4), (3, 4)]),
        ("i...,i", [(3, 2, 4), (3,)]),
        ("ij,jk,kl->li", [(2, 3), (3, 4), (4, 5)]),
        (",i", [(), (3,)]),
    ],
)
def test_einsum(subscripts, shapes):
    assert_as_for_numbers(lambda *arrays: np.einsum(subscripts, *arrays, optimize=True), *shapes)


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
@pytest.mark.parametrize("sizes", [(7, 3), (7, 4), (4, 8), (3, 8), (4, 4), (5, 1)])
def test_convolve(sizes, mode):
    assert_as_for_numbers(lambda a, v: np.convolve(a, v, mode), *[(k,) for k in sizes])


@pytest.mark.parametrize(
    ("shape", "order", "axis"),
    [
        ((5,), 3, None),
        ((5, 1), 1, None),
        ((5, 1), 2, None),
        ((3, 4), np.inf, None),
        ((3, 4), 1.5, 0),
        ((2, 3, 4), None, None),
        ((2, 3, 4), None, (0, 2)),
    ],
)
@pytest.mark.parametrize("keepdims", [False, True])
def test_norms(shape, order, axis, keepdims):
    assert_as_for_numbers(lambda a: np.linalg.norm(a, order, axis, keepdims), shape)


def test_sum_largest_along_an_axis_and_of_a_fraction():
    assert list(qb.sum_largest([[1, 5, 3], [4, 0, -1]], 1.5, axis=1)._constant) == [6.5, 4]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda X: np.linalg.norm(X, 2), r"np.linalg.norm .*cannot state the 2-norm of a matrix"),
        (lambda X: np.linalg.norm(X, "nuc"), "order of a norm"),
        (lambda X: qb.norm(X[0], 0.5), "not convex; p must be at least 1"),
        (lambda X: qb.sum_largest(X, 0), "k must be positive"),
        (lambda X: qb.sum_largest(-abs(X), 2), "no concave terms"),
        (lambda X: qb.geo_mean(abs(X)), "must be affine or concave"),
        (lambda X: qb.geo_mean(X[0], [1, 2]), "p has 2 entries"),
        (lambda X: qb.geo_mean([1, -2]), "no finite value at -2"),
        (lambda X: np.ones((2, 3, 4)) @ X, "do not fit"),
        (lambda X: np.einsum("ij,j", X, np.ones(2)), "do not fit in the product"),
    ],
)
def test_errors_name_their_cause(call, words):
    with pytest.raises(qb.ProblemError, match=words):
        call(qb.Model().variable("X", (3, 3)))
