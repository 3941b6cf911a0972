"""NumPy's functions give on expressions what they give on numbers, or raise our error."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import qpbridge as qb
from qpbridge.model.expressions import Constraint, Expression

VALUES = {
    "s": np.array(1.75),
    "t": np.array(-0.5),
    "v": np.array([2.5, -1.25, 0.75]),
    "X": np.array([[0.5, -3.25, 1.5], [2.25, 0.125, -1.75], [-0.625, 4.5, 3.75]]),
}
MODEL = qb.Model()
SYMBOLS = {name: MODEL.variable(name, a.shape, a, a) for name, a in VALUES.items()}
VALUES["p"] = np.array([-1.5, 0.25, 3.5])
SYMBOLS["p"] = MODEL.parameter("p", VALUES["p"])
VALUES["cost"], SYMBOLS["cost"] = np.array(4.5), qb.norm1(SYMBOLS["v"])
RESULT = MODEL.solve()
c, M = np.array([1.0, -2.0, 4.0]), np.arange(9.0).reshape(3, 3) ** 2

# These write files, or report on the type, text or memory of their argument and not on its values.
NOT_ABOUT_VALUES = {
    *("save", "savetxt", "savez", "savez_compressed", "array2string", "array_repr", "array_str"),
    *("can_cast", "common_type", "min_scalar_type", "result_type", "empty_like", "einsum_path"),
    *("may_share_memory", "shares_memory"),
}
FUNCTIONS = {
    f"{module.__name__}.{name}": function
    for module in (np, np.linalg, np.fft, np.emath, np.lib.stride_tricks)
    for name in dir(module)
    if isinstance(function := getattr(module, name), np.ufunc | type(np.sum))
    and name not in NOT_ABOUT_VALUES
}
if np.__version__.startswith("1."):  # of a list, these return an entry, as the manual says
    FUNCTIONS = {k: f for k, f in FUNCTIONS.items() if not re.search(r"\.(all|any|\w+true)$", k)}
for name in ("add", "subtract", "multiply", "maximum", "logical_and"):
    for method in ("reduce", "accumulate", "outer"):
        FUNCTIONS[f"numpy.{name}.{method}"] = getattr(getattr(np, name), method)


def calls(values):
    """Yield arguments and keywords, of which most fit few functions."""
    for e in values.values():
        for arguments in [
            *([e], [e, e], [e, 0], [e, 1], [e, 2], [2, e], [e, c], [c, e], [M, e], [e, M]),
            *([e, -1], [e, [2, 0]], [e, 0, 1], [e, 1, 0], [e, (3, 3)], [c > 0, e, c], [c > 0, e]),
            *(
                [[e, e]],
                [(e, c)],
                [[e, e], 1],
                [e, values["p"]],
                [e, values["t"], 3],
            ),
        ]:
            yield arguments, {}
        for keywords in ({"axis": 0}, {"axis": -1, "keepdims": True}, {"weights": c, "axis": 0}):
            yield [e], keywords


def evaluated(value):
    if isinstance(value, Expression):
        return np.reshape(RESULT[value], value.shape)
    if isinstance(value, Constraint):
        slack = evaluated(value._expression)
        return slack <= 0 if value._relation == "<=" else slack == 0
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.reshape([evaluated(item) for item in value.flat], value.shape)
    return [evaluated(item) for item in value] if isinstance(value, list | tuple) else value


def assert_same(found, expected):
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        assert np.shape(found) == np.shape(expected)
        np.testing.assert_allclose(np.asarray(found, complex), expected, atol=1e-12)


def copied(arguments):
    return [item.copy() if isinstance(item, np.ndarray) else item for item in arguments]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_has_its_meaning_or_raises(name):
    function = FUNCTIONS[name]
    for (numbers, keywords), (symbols, _) in zip(calls(VALUES), calls(SYMBOLS), strict=True):
        numbers, symbols = copied(numbers), copied(symbols)
        with warnings.catch_warnings(action="ignore"):
            try:
                expected = function(*numbers, **keywords)
            except Exception:  # noqa: BLE001  (these arguments do not fit this function)
                continue
            try:
                found = function(*symbols, **keywords)
                evaluated(found)  # a parameter may be outside the function's domain
            except qb.ProblemError:
                continue
            except (TypeError, ValueError, AttributeError, RuntimeError, SystemError) as error:
                # NumPy refuses by itself what it does not dispatch to us: an expression inside a
                # list, in place of an option, or a scalar in place of a sequence.
                if isinstance(symbols[0], Expression) and "not iterable" not in str(error):
                    raise
                continue
        if expected is None:  # it works in place
            found, expected = symbols[0], numbers[0]
        assert_same(evaluated(found), expected)


@pytest.mark.parametrize(
    "text",
    [
        *("np.sum(X)", "np.sum(X, (0, 1))", "np.sum(X, axis=1, keepdims=True)", "np.sum(a=v)"),
        *("np.mean(v)", "np.mean(X, 0)", "np.average(v)", "np.average(v, weights=c)"),
        *("np.average(X, 1, c)", "np.cumsum(X, 1)", "np.diff(X, 2, 0)", "np.diff(v, prepend=s)"),
        *("np.trace(X)", "np.trace(X, 1)", "np.diag(v)", "np.triu(X, 1)", "np.pad(v, 1)"),
        *("np.stack([v, c], 1)", "np.hstack([s, v, 1])", "np.vstack([X, p])", "np.append(v, s)"),
        *("np.concatenate([X, M], axis=None)", "np.block([[X, M], [M, X]])", "np.split(v, 3)"),
        *("np.reshape(X, 9, order='F')", "np.transpose(X)", "np.roll(v, 1)", "np.take(v, [2, 0])"),
        *("np.dot(M, v)", "np.dot(X, c)", "np.dot(2, v)", "np.dot(p, v)", "np.matmul(M, X)"),
        *("np.kron(M, X)", "np.outer(c, v)", "np.einsum('ij,ij', M, X)", "np.cross(c, v)"),
        *("np.where(c > 0, v, 0)", "np.convolve(v, c)", "np.polyval(v, 2)", "np.trapezoid(v)"),
        *("np.negative(v)", "np.positive(v)", "np.divide(v, c)", "np.square(s)", "c - v", "c * v"),
        *("np.shape(X)", "np.size(X, 0)", "np.ndim(s)", "np.ones_like(v) @ v", "np.max(s)"),
        *("np.sum([v, p])", "np.mean([s, t])", "np.asarray(v).mean()", "np.array([v, p]).T[0]"),
        *("M @ np.array([s, t, 1]) + v", "v @ [p[1], 2, p[0]]", "[p[1], 2, p[0]] @ v"),
        *("v + [[s], [t]]", "np.sum(cost)", "np.sum([cost, s])", "np.dot([2, 3], [cost, cost])"),
        *("np.float64(2) * cost", "np.hstack([cost, s]).sum()", "np.ma.array(c) - v"),
        *("sp.csr_array(M) @ v", "sp.csr_matrix(M).dot(X)", "sp.csr_array(M) * s", "c <= v"),
        *(
            "np.abs(X)",
            "np.max(X, 1)",
            "np.min(v)",
            "np.maximum(v, c)",
            "np.minimum(0, X)",
            "v / p",
        ),
        *(
            "np.linalg.norm(X)",
            "np.linalg.norm(X, 1, 0)",
            "np.linalg.norm(v, np.inf)",
            "X**2",
            "p * X",
        ),
        *("np.cumsum(X)", "np.cumsum(abs(X), 0)", "np.diag(p) @ X", "X @ p", "np.outer(p, v)"),
    ],
)
def test_these_work(text):
    if np.__version__.startswith("1.") and text in ("np.trapezoid(v)", "sp.csr_array(M) * s"):
        pytest.skip("NumPy 1 lacks the one, and SciPy 1.11 does not leave the other to us")
    expected = eval(text, globals() | VALUES | {"sp": sp})
    found = evaluated(eval(text, globals() | SYMBOLS))
    assert_same(found, expected.toarray() if sp.issparse(expected) else expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("np.exp(v)", "np.exp does not work.*linalg.norm"),
        ("np.linalg.norm(X, 2)", "np.linalg.norm does not work"),
        ("np.logical_and(1, v)", "np.logical_and does not work"),
        ("np.exp(cost)", "np.exp does not work"),
        ("c / v", "divided by nonzero numbers and parameters only"),
        ("np.fill_diagonal(X, 0)", "read-only"),
        ("np.sum(X, 0, out=np.zeros(3))", "np.sum does not work"),
        ("c.copy().__iadd__(v)", r"write a = a \+ x"),
        ("np.array(v, dtype=float)", "cannot be converted to float64"),
        ("np.hstack([v, X])", "np.hstack does not work.*dimensions"),
        ("v @ [s, t, s]", "product of variables is not convex"),
        ("[s, t, s] @ v", "product of variables is not convex"),
    ],
)
def test_the_error_says_why(text, message):
    with pytest.raises(qb.ProblemError, match=message):
        eval(text, globals() | SYMBOLS)


def test_only_a_copy_can_be_written_to():
    with pytest.raises(ValueError, match="read-only"):
        np.asarray(SYMBOLS["v"])[0] = 0
    copy = np.array(SYMBOLS["v"])
    copy[0] = 0
    assert RESULT[copy.sum()] == pytest.approx(-0.5)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_function_only_moves_a_constraint():
    constraint = SYMBOLS["v"] >= 0
    for name, function in FUNCTIONS.items():
        try:
            result = function(*[constraint] * getattr(function, "nin", 1))
        except qb.ProblemError:
            continue
        except TypeError as error:
            if any(word in str(error) for word in ("argument", "iterable", "sequence")):
                continue
            raise
        if function not in (np.shape, np.ndim, np.size):
            assert np.asarray(result).item() is constraint, name


@pytest.mark.parametrize(
    "text", ["np.hstack([a, b])", "np.append([a], b)", "np.append(np.atleast_1d(a), [b])"]
)
def test_stacked_constraints_can_be_added(text):
    m = qb.Model()
    x = m.variable("x", 2)
    m.minimize(qb.sum_squares(x - [3, -1]))
    m.add(eval(text, {"np": np, "a": x[0] <= 2, "b": x >= 0}))
    assert m.solve()[x] == pytest.approx([2, 0])


@pytest.mark.parametrize(
    "total",
    [
        *("np.sum([v, p], axis=0)", "np.mean([v, p, c], 0)", "np.average([v, p], 0, [1, 3])"),
        *("np.dot([1, 2], [v, p])", "np.add.reduce([X, X.T])", "np.cumsum([v, p], axis=0)[1]"),
        *("np.diff([v, p], axis=0)[0]", "np.array([v, p])[0]", "M @ np.sum([v, p], 0)"),
        "np.sum([v, p], 0).__iadd__(v)",
    ],
)
@pytest.mark.parametrize("form", ["{} <= 2", "{} >= c", "c == {}", "2 <= {}", "{} <= v"])
def test_what_numpy_makes_of_a_list_can_be_compared(total, form):
    constraint = eval(form.format(total), globals() | SYMBOLS)
    assert isinstance(constraint, Constraint)
    assert_same(evaluated(constraint), eval(form.format(total), globals() | VALUES))


TOTALS = ["np.sum([v, p], axis=0)", "np.dot([1, 2], [v, p])", "np.add.reduce([X, X.T])"]
FORMATS = ("csr", "csc", "coo", "bsr", "dia", "lil", "dok")


@pytest.mark.parametrize("total", TOTALS)
@pytest.mark.parametrize("kind", [f"{f}_{k}" for f in FORMATS for k in ("array", "matrix")])
def test_a_sparse_matrix_takes_what_numpy_makes_of_a_list(total, kind):
    forms = ["S @ e", "e @ S", "S.dot(e)", "S + e", "e + S", "S - e", "e - S", "e / S", "S >= e"]
    dense = M + 1
    found = {"S": getattr(sp, kind)(dense), "e": eval(total, globals() | SYMBOLS)}
    expected = {"S": dense, "e": eval(total, globals() | VALUES)}
    for form in forms + (["S * e", "e * S"] if kind.endswith("array") else []):
        assert_same(evaluated(eval(form, found)), eval(form, expected))


@pytest.mark.parametrize("total", TOTALS)
@pytest.mark.parametrize("data", [pd.Series(c), pd.DataFrame(M), M.view(np.matrix), np.ma.array(c)])
def test_other_kinds_of_data_take_what_numpy_makes_of_a_list(total, data):
    found = {"D": data, "e": eval(total, globals() | SYMBOLS)}
    expected = {"D": np.asarray(data), "e": eval(total, globals() | VALUES)}
    for form in ("D <= e", "e <= D", "D == e", "e == D", "D + e <= 1", "e - D >= 0"):
        assert_same(evaluated(eval(form, found)), eval(form, expected))


def test_an_equality_has_one_multiplier_however_its_sum_is_written():
    multipliers = []
    for total in (lambda x, y: np.sum([x, y], axis=0), lambda x, y: x + y):
        m = qb.Model()
        x, y = m.variable("x", 3), m.variable("y", 3)
        m.minimize(qb.sum_squares(x) + qb.sum_squares(y))
        m.add(balance=c == total(x, y))
        multipliers.append(m.solve().dual("balance"))
    np.testing.assert_allclose(multipliers, [-c, -c])  # 2x + multiplier = 0, at x = c / 2


def test_a_frame_times_a_vector_can_be_compared():
    rows = pd.DataFrame(M, index=list("abc")) @ SYMBOLS["v"]
    side = pd.Series([0.0, 100.0, 0.0], index=list("abc"))
    for constraint in (rows <= side, side >= rows, rows <= side.to_numpy(), rows - side <= 0):
        assert_same(evaluated(constraint), M @ VALUES["v"] <= side.to_numpy())
    with pytest.raises(ValueError, match="identically-labeled"):
        rows <= side[::-1]  # noqa: B015
    with pytest.raises((TypeError, ValueError)):
        rows.between(0, 1)


def test_other_operators_of_scipy_and_pandas_are_as_they_were():
    np.asarray(SYMBOLS["v"])
    assert (pd.Series(["a", "b"]) == np.array(["a", "c"], dtype=object)).tolist() == [True, False]
    assert (sp.csr_array(M) @ c).tolist() == (M @ c).tolist()
    with pytest.raises(TypeError):
        sp.csr_array(M) @ np.array([None] * 3)


def test_other_comparisons_of_arrays_are_as_they_were():
    total = np.sum([SYMBOLS["v"], SYMBOLS["p"]], axis=0)
    assert (np.array([1, 3], dtype=object) <= 2).tolist() == [True, False]
    with pytest.raises(TypeError, match="not supported between"):
        np.array([None]) <= 2  # noqa: B015
    for text in ("0 <= total <= 1", "np.max(total)", "np.where(total <= 0, 1, 2)", "total < 1"):
        with pytest.raises(qb.ProblemError):
            eval(text, {"np": np, "total": total})


@pytest.mark.parametrize("array", ["np.hstack([s, t, 1])", "np.block([[s, t, 1]] * 3)", "X"])
@pytest.mark.parametrize(
    "method",
    [
        *("dot(c)", "tolist()", "flatten()", "flatten('F')", "ravel('F')", "copy()", "cumsum()"),
        *("squeeze()", "transpose()", "reshape(-1, 1, order='F')", "sum(0, keepdims=True)"),
        *("take([0, 2])", "repeat(2)", "item(1)", "flat[1]", "swapaxes(0, -1)", "compress([1])"),
    ],
)
def test_the_methods_of_an_array(array, method):
    text = f"{array}.{method}"
    assert_same(evaluated(eval(text, globals() | SYMBOLS)), eval(text, globals() | VALUES))


def test_stacked_scalars_take_assignment_and_a_variable_does_not():
    stacked = np.hstack([SYMBOLS["s"], SYMBOLS["t"], 0])
    before = stacked + 0
    stacked[0] += 1
    stacked[1:] = SYMBOLS["v"][:2]
    assert RESULT[stacked] == pytest.approx([2.75, 2.5, -1.25])
    assert RESULT[before] == pytest.approx([1.75, -0.5, 0])
    assert stacked.dtype == object
    with pytest.raises(TypeError, match="assignment"):
        SYMBOLS["v"][0] = 1


def test_a_mean_is_one_constraint():
    m = qb.Model()
    w = m.variable("w", 3)
    m.minimize(qb.sum_squares(w - np.array([1, 2, 6])))
    m.add(np.mean(w) == 4)
    assert m.solve()["w"] == pytest.approx([2, 3, 7])


def test_an_array_on_the_left_of_an_equality_keeps_the_sign_of_the_multiplier():
    m = qb.Model()
    w = m.variable("w", 3)
    m.minimize(qb.sum_squares(w))
    m.add(fixed=c == w)
    assert m.solve().dual("fixed") == pytest.approx(-2 * c)


def test_large_arrays_make_no_object_for_each_entry(monkeypatch):
    monkeypatch.delattr("qpbridge.model.numpy_functions.entries")
    W = qb.Model().variable("W", (300, 300))
    steps = np.diff(np.vstack([np.transpose(W), np.mean(W, 0)]), axis=0)
    assert np.shape(np.trace(steps) + np.dot(np.ones(300), steps)) == (300,)
