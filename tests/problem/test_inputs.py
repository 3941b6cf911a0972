import copy
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import qpbridge as qb

# At x = (1, 2, 0) the first row, the equality and the lower bound of x[2] are active, with the
# multipliers 1, 1 and -2.
DATA = {
    "P": np.array([[2.0, 1, 0], [1, 3, 0], [0, 0, 1]]),
    "q": np.array([-6.0, -9, 1]),
    "G": np.array([[1.0, 2, 0], [0, 1, 3]]),
    "h": np.array([5.0, 9]),
    "A": np.array([[1.0, 0, 1]]),
    "b": np.array([1.0]),
    "lb": np.array([0.0, 0, 0]),
    "ub": np.array([7.0, 7, 7]),
}
X = [1, 2, 0]


def strided(a):
    return np.repeat(a, 2, axis=-1)[..., ::2]


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def unaligned(a):
    return np.frombuffer(b"\0" + a.tobytes(), offset=1).reshape(a.shape)


def as_matrix(a):
    with pytest.warns(PendingDeprecationWarning):
        return np.matrix(a)


def messy_csc(a):
    """Unsorted indices, every entry split in two, and stored zeros."""
    a = np.atleast_2d(a)
    m, n = a.shape
    indices = np.tile(np.arange(m)[::-1], 2 * n)
    data = np.hstack([a.T[:, ::-1] - 1, np.ones((n, m))]).ravel()
    return sp.csc_matrix((data, indices, 2 * m * np.arange(n + 1)), shape=a.shape)


def wide_indices(a):
    M = sp.csr_array(np.atleast_2d(a))
    M.indices, M.indptr = M.indices.astype(np.int64), M.indptr.astype(np.int64)
    return M


def cells(convert):
    return lambda a: np.vectorize(convert, otypes=[object])(a)


def stored_as(kind):
    return lambda a: kind(np.atleast_2d(a))


FORMS = {
    "list": lambda a: a.tolist(),
    "tuple": lambda a: tuple(a.tolist()),
    **{kind: lambda a, k=kind: a.astype(k) for kind in ("i1", "i8", "f2", "f4", ">f8", "g")},
    "fractions": cells(Fraction),
    "decimals": cells(Decimal),
    "fortran": np.asfortranarray,
    "strided": strided,
    "reversed": lambda a: a[::-1].copy()[::-1],
    "unaligned": unaligned,
    "read-only": read_only,
    "np.matrix": as_matrix,
    "nothing masked": np.ma.masked_array,
    "pandas": lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a),
    "nullable pandas": lambda a: pd.DataFrame(a).astype("Int64"),
    "columns": lambda a: a if a.ndim == 2 else a[:, None],
    "rows": np.atleast_2d,
    "squeezed": np.squeeze,
    "messy sparse": messy_csc,
    "64-bit indices": wide_indices,
    "integer sparse": lambda a: sp.coo_array(a.astype(np.int8)),
    **{
        f"{form}_{kind}": stored_as(getattr(sp, f"{form}_{kind}"))
        for form in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
        for kind in ("array", "matrix")
    },
}


def snapshot(given):
    """The caller's data, without the flags that SciPy and pandas cache on their objects."""
    arrays = ("data", "indices", "indptr", "coords")
    return [
        pickle.dumps([vars(v).get(name) for name in arrays] if sp.issparse(v) else np.array(v))
        for v in given.values()
    ]


@pytest.mark.parametrize("backend", ["auto", "osqp", "clarabel", "quadprog"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_answer_and_stays_unchanged(form, backend):
    given = {name: FORMS[form](value) for name, value in DATA.items()}
    before = snapshot(given)
    solution = qb.solve(qb.QP(**given), backend)
    np.testing.assert_allclose(solution.x, X, atol=1e-9)
    np.testing.assert_allclose([*solution.z, *solution.y], [1, 0, 1], atol=1e-9)
    np.testing.assert_allclose(solution.z_box, [0, 0, -2], atol=1e-9)
    assert snapshot(given) == before


@pytest.mark.parametrize("form", FORMS)
def test_every_form_works_for_least_squares_and_cones(form):
    def given(*values):
        return [FORMS[form](np.array(value, dtype=float)) for value in values]

    C, d, w = given([[1, 0], [1, 0], [0, 1]], [1, 5, 2], [3, 1, 1])
    np.testing.assert_allclose(qb.solve(qb.LSQ(C, d, weights=w)).x, [2, 2])
    q, F, g, c = given([3, 4], [[1, 0], [0, 1]], [-1, -1], [0, 0])
    np.testing.assert_allclose(qb.solve(qb.SOCP(q, [qb.Cone(F, g, c, 5)])).x, [-2, -3])


@pytest.mark.parametrize(
    "empty", [None, [], (), [[]], np.empty(0), np.empty((0, 2)), np.empty((0, 0))]
)
def test_empty_blocks_are_absent(empty):
    solution = qb.solve(qb.QP(np.eye(2), [-1, -2], *[empty] * 6, h_lower=empty))
    assert solution.x.tolist() == [1, 2]
    assert (solution.y.size, solution.z.size, solution.z_cone.size) == (0, 0, 0)
    assert solution.z_box.tolist() == [0, 0]


def test_numbers_stand_for_vectors_of_limits():
    assert qb.solve(qb.QP(np.eye(2), [-5, 5], lb=-1, ub=np.float32(2))).x.tolist() == [2, -1]
    assert qb.solve(qb.QP(np.eye(2), [-5, -4], np.eye(2), 1)).x.tolist() == [1, 1]
    assert qb.solve(qb.QP(4, -8)).x.tolist() == [2]


def test_large_limits_are_infinite():
    problem = qb.QP(None, [1, 1, 1], lb=[-1e19, -9.9999999999999e19, -9e18], ub=1e20)
    assert problem.lb.tolist() == [-np.inf, -np.inf, -9e18]
    assert np.isposinf(problem.ub).all()


def test_integer_duplicates_do_not_overflow():
    G = sp.coo_array((np.array([100, 100], dtype=np.int8), ([0, 0], [0, 0])), shape=(1, 1))
    assert qb.QP(1, 0, G, 1).G[0, 0] == 200


def changed(name, index, value, dtype=float):
    array = DATA[name].astype(dtype)
    array[index] = value
    return {name: array}


BAD = [
    (changed("P", (1, 2), np.nan), r"P\[1, 2\] is NaN"),
    (changed("q", 1, np.inf), r"q\[1\] is inf"),
    (changed("G", (0, 1), -np.inf), r"G\[0, 1\] is -inf"),
    (changed("A", (0, 2), np.nan), r"A\[0, 2\] is NaN"),
    ({"G": sp.csc_array(changed("G", (1, 2), np.nan)["G"])}, r"G\[1, 2\] is NaN"),
    (changed("h", 1, np.nan), r"h\[1\] is NaN"),
    (changed("b", 0, np.nan), r"b\[0\] is NaN"),
    (changed("b", 0, 1e20), r"b\[0\] is infinite"),
    (changed("lb", 2, np.nan), r"lb\[2\] is NaN"),
    (changed("ub", 0, None, object), r"ub\[0\] is None"),
    ({"h_lower": [0, np.nan]}, r"h_lower\[1\] is NaN"),
    ({"constant": np.nan}, "constant is nan"),
    ({"constant": [1, 2]}, "constant must be one number"),
    (changed("q", 0, 1j, complex), "q holds complex"),
    ({"G": sp.csr_array(DATA["G"] * 1j)}, "G holds complex"),
    ({"q": ["1", "2", "3"]}, "q holds text"),
    ({"q": [10**400, 0, 0]}, "q holds a number too large"),
    ({"q": pd.Series([1, None, 3], dtype="Int64")}, r"q\[1\] is"),
    ({"q": {"a": 1}}, "q is a dict; pass an array"),
    ({"h": np.ma.masked_array([1.0, 2], [False, True])}, r"h\[1\] is masked"),
    ({"G": [[1, 2, 3], [1, 2]]}, "G is not a rectangular array"),
    ({"G": np.ones((2, 3, 1))}, r"G must be a matrix, but has shape \(2, 3, 1\)"),
    ({"q": np.ones((3, 3))}, "q must be a vector"),
    ({"P": np.ones((3, 2))}, r"P must be square, but has shape \(3, 2\)"),
    ({"q": [1, 2]}, r"q has 2 entries but P has 3 rows \(shapes \(2,\) and \(3, 3\)\)"),
    ({"h": [1, 2, 3]}, r"h has 3 entries but G has 2 rows \(shapes \(3,\) and \(2, 3\)\)"),
    ({"h": [1]}, "h has 1 entry but G has 2 rows"),
    ({"b": [1, 2]}, "b has 2 entries but A has 1 row"),
    ({"G": np.ones((2, 4))}, r"G has 4 columns but q has 3 entries \(shapes \(2, 4\) and \(3,\)\)"),
    ({"lb": [0, 0]}, "lb has 2 entries but q has 3"),
    ({"h": None}, "G has shape .* but no limit"),
    ({"b": None}, "b is missing"),
    ({"G": None}, "h is given but G is missing"),
    ({"A": None}, "b is given but A is missing"),
    ({"P": None, "q": None}, "P and q are both missing"),
    ({"P": None, "q": []}, "no variables"),
    ({"P": np.triu(DATA["P"])}, r"triangular.*P \+ P.T - diag.*\(P \+ P.T\)/2.*QP.from_osqp"),
    ({"P": sp.tril(sp.coo_array(DATA["P"]))}, "triangular"),
]


@pytest.mark.parametrize(("change", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(qb.ProblemError, match=message) as caught:
        qb.QP(**DATA | change)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: qb.LSQ(np.eye(2), [1, 2, 3]), "d has 3 entries but C has 2 rows"),
        (lambda: qb.LSQ(np.eye(2), [1, 2], weights=[1, 2, 3]), "weights has 3 entries"),
        (lambda: qb.LSQ(np.eye(2), [1, 2], weights=[1, -2]), r"weights\[1\] is -2"),
        (lambda: qb.LSQ(np.eye(2), [1, 2], ridge=-1), "ridge is -1"),
        (lambda: qb.LSQ(np.eye(2), [1, 2], ub=[1, 2, 3]), "ub has 3 entries but C has 2 columns"),
        (lambda: qb.solve(qb.LSQ(np.eye(2), [1, 2], weights=[[1, 2], [2, 1]])), "weights is not"),
        (lambda: qb.Cone(np.eye(2), [1], [0, 0], 1), "g has 1 entry but F has 2 rows"),
        (lambda: qb.Cone(np.eye(2), [1, 1], [0], 1), "c has 1 entry but F has 2 columns"),
        (lambda: qb.Cone(np.eye(2), None, None, np.inf), "e is inf"),
        (lambda: qb.Cones(np.ones((5, 2)), np.ones(5), 2), "add up to 4 but matrix has 5"),
        (lambda: qb.Cones(np.ones((2, 2)), np.ones(2), [2, 0]), "positive whole"),
        (lambda: qb.SOCP([1, 1, 1], [qb.Cone(np.eye(2))]), r"cones\[0\] has 2 columns"),
        (lambda: qb.SOCP([1, 1], [(np.eye(2), 0, 0, 1)]), r"cones\[0\] is a tuple"),
        (lambda: qb.QP.from_osqp(np.eye(2), [1, 1], np.eye(2), [0], [1, 1]), "l has 1 entry but A"),
        (lambda: qb.QP(1, 1).replace(qq=2), "did you mean 'q'"),
        (lambda: qb.solve(np.eye(2)), "expected an LSQ, QP or SOCP"),
    ],
)
def test_bad_input_to_the_other_constructors(build, message):
    with pytest.raises(qb.ProblemError, match=message):
        build()


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_asymmetry_is_averaged_with_a_warning_beyond_rounding(store):
    with pytest.warns(UserWarning, match=r"P\[0, 1\] = 3 but P\[1, 0\] = -1") as caught:
        problem = qb.QP(store([[4.0, 3], [-1, 4]]), [0, 0])
    assert caught[0].filename == __file__
    assert problem.P[0, 1] == problem.P[1, 0] == 1
    rounded = qb.QP(store([[4.0, 1e-16], [0, 4]]), [0, 0])
    assert rounded.P[0, 1] == rounded.P[1, 0]


@pytest.mark.parametrize("P", [DATA["P"], np.triu(DATA["P"]), sp.csc_matrix(np.triu(DATA["P"]))])
def test_from_osqp_takes_a_full_or_an_upper_p(P):
    A = np.vstack([DATA["G"], DATA["A"], np.eye(3)])
    problem = qb.QP.from_osqp(P, DATA["q"], A, [-1e30, -np.inf, 1, 0, 0, 0], [5, 9, 1, 7, 7, 7])
    solution = qb.solve(problem)
    np.testing.assert_allclose(solution.x, X, atol=1e-12)
    np.testing.assert_allclose(solution.z, [1, 0, 1, 0, 0, -2], atol=1e-12)


@pytest.mark.parametrize(
    "clone", [lambda p: p, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
def test_problems_are_immutable_and_own_their_data(clone):
    given = {name: value.copy() for name, value in DATA.items()} | {"G": sp.csr_array(DATA["G"])}
    problem = clone(qb.QP(**given))
    given["q"][:] = 0
    given["G"].data[:] = 0
    np.testing.assert_allclose(qb.solve(problem).x, X, atol=1e-12)
    with pytest.raises(AttributeError, match="immutable"):
        problem.q = given["q"]
    for array in (problem.q, problem.P, problem.G.data, problem.h_lower):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


def test_replace_makes_a_new_checked_problem():
    problem = qb.QP(np.eye(2), [-1, -2], [[1, 1]], [1])
    assert qb.solve(problem).x == pytest.approx([0, 1])
    assert qb.solve(problem.replace(q=[-2, -1])).x == pytest.approx([1, 0])
    assert qb.solve(problem.replace(G=None)).x == pytest.approx([1, 2])
    assert qb.solve(problem.replace(G=np.eye(2), h=[0, 0])).x == pytest.approx([0, 0])
    assert qb.solve(problem.replace(h=np.inf).replace(constant=1)).objective == pytest.approx(-1.5)
    assert problem.q.tolist() == [-1, -2]
    with pytest.raises(qb.NonConvexError):
        qb.solve(problem.replace(P=-np.eye(2)))
    with pytest.raises(qb.ProblemError, match="h has 2 entries"):
        problem.replace(h=[1, 2])


def test_stacked_cones_equal_a_list_of_them():
    stacked = qb.Cones([[0, 0], [1, 0], [0, 0], [0, 1]], [1, 0, 2, -1], 2)
    assert [cone.e for cone in stacked] == [1, 2]
    for cones in (stacked, list(stacked), [stacked[0], qb.Cones([[0, 0], [0, 1]], [2, -1], [2])]):
        problem = qb.SOCP([1, -3], cones)
        solution = qb.solve(problem)
        assert solution.x == pytest.approx([-1, 3])
        np.testing.assert_allclose(problem.cones.split(solution.z_cone), [[1, 1], [3, -3]])


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: qb.QP(None, [1], A_ub=[[1]], b_ub=[1]), "QP argument 'A_ub'; .* as G and h"),
        (lambda: qb.LSQ([[1]], [1], bounds=(0, 1)), "as lb and ub"),
        (lambda: qb.LSQ([[1]], [1], weight=2), "did you mean 'weights'"),
        (lambda: qb.SOCP([1], [], Aeq=[[1]]), "as A and b"),
        (lambda: qb.QP(1, 1, cones=[]), "is an SOCP"),
        (lambda: qb.QP(None), "missing 1 required"),
    ],
)
def test_the_keywords_of_other_tools(call, remedy):
    with pytest.raises(TypeError, match=remedy):
        call()
