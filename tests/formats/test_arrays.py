"""NPZ and MAT files, in each layout."""

import struct
import zipfile
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import savemat

import qpbridge as qb
from helpers import assert_same_problem

QP = {"P": np.array([[2.0, 1], [1, 2]]), "q": np.array([-3, -3]), "G": np.ones((1, 2)), "h": [1]}
LSQ = {"C": np.asfortranarray([[1, 0], [0, 1], [1, 1]]), "d": [1, -2, 1], "lb": [0, 0]}


def npz(path, variables):
    with path.open("wb") as file:
        np.savez(file, **variables)


def compressed(path, variables):
    with path.open("wb") as file:
        np.savez_compressed(file, **variables)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npz", npz),
        ("a.NPZ", compressed),
        ("a.mat", savemat),
        ("é b.Mat", partial(savemat, do_compression=True)),
        ("a.mat", partial(savemat, format="4")),
    ],
)
@pytest.mark.parametrize(("variables", "x"), [(QP, [0.5, 0.5]), (LSQ, [1, 0])])
def test_round_trip(tmp_path, name, save, variables, x):
    save(tmp_path / name, variables | {"comment": "made by a test", "A": [], "b": []})
    assert qb.solve(qb.read(str(tmp_path / name))).x == pytest.approx(x)


def test_the_osqp_layout_is_taken_apart(tmp_path):
    A = sp.csc_array([[1, 1], [1, -1], [1, 0], [0, 1]])
    l, u = [-9.9999999999999e19, 1, 0, -1e20], sp.csc_array([[9], [1], [1e20], [5]])
    savemat(
        tmp_path / "a.mat",
        {"P": sp.coo_array(np.triu(QP["P"])), "q": QP["q"], "r": 7, "A": A, "l": l, "u": u},
    )
    problem = qb.read(tmp_path / "a.mat")
    assert (problem.h.tolist(), problem.b.tolist()) == ([9], [1])
    assert (problem.lb.tolist(), problem.ub.tolist()) == ([0, -np.inf], [np.inf, 5])
    solution = qb.solve(problem)
    assert [*solution.x, solution.objective] == pytest.approx([1.5, 0.5, 4.25])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_none_is_absent_and_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    npz(tmp_path / "a.npz", QP | {"A": None, "b": None, "notes": trap})
    assert len(qb.read(tmp_path / "a.npz").b) == 0
    for value in (trap, sp.eye_array(2, format="csr"), np.array(1.0, dtype=object)):
        npz(tmp_path / "a.npz", QP | {"lb": value})
        with pytest.raises(qb.FormatError, match="lb is a pickled object"):
            qb.read(tmp_path / "a.npz")
    assert not trap.path.exists()


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"M": np.eye(2)}, "found M, but a problem needs P, q"),
        (QP | {"l": [0]}, "G, h cannot go with P, q, l"),
        (QP | {"Aeq": [[1, 1]], "beq": [1]}, "Aeq, beq cannot go with"),
        (QP | {"h": [1, 2]}, "h has 2 entries but G has 1 row"),
        (QP | {"q": [1, np.nan]}, r"q\[1\] is NaN"),
        ({"C": np.eye(2)}, "an LSQ needs C and d, and there is no d"),
        (QP | {"LB": [0, 0]}, "found LB; if it is part of the problem, call it lb"),
        ({"Q": np.eye(2), "q": [1, 1]}, "found Q; if it is part of the problem, call it P"),
        ({"H": 2, "c": 1}, "found c; .* call it f"),
        ({"P": 2, "g": 1}, "found g; .* call it q"),
        ({"H": 2, "f": 1, "A_eq": 1, "b_eq": 1}, "found A_eq; .* call it Aeq"),
        ({"P": 2, "q": 1, "A_ub": 1, "b_ub": 1}, "found A_ub; .* call it G"),
        (QP | {"x_lb": 0}, "found x_lb; .* call it lb"),
        ({"P": 2, "A": 1, "u": 1, "xmin": 0}, "found xmin, but this layout has no bounds"),
        ({"H": 2, "f": 1, "r": 1}, "r cannot go with H, f"),
        ({"H": 2, "problem.Aineq": 1}, "found a problem in problem"),
        ({"f": [1, 1], "intcon": [2]}, "intcon: integer variables"),
        ({"f": [1], "A": 1, "b": 1, "Aineq": 1, "bineq": 2}, "A, b and Aineq, bineq both"),
        ({"H": np.eye(2), "f": [1, 1, 1]}, r"q has 3 entries .*\(where P is H, q is f\)"),
        (LSQ | {"maximize": True}, "maximize cannot go with an LSQ"),
    ],
)
def test_wrong_contents(tmp_path, variables, message):
    npz(tmp_path / "a.npz", variables)
    with pytest.raises(qb.FormatError, match=rf"a\.npz: {message}"):
        qb.read(tmp_path / "a.npz")


@pytest.mark.parametrize(("name", "save"), [("a.npz", npz), ("a.mat", savemat)])
def test_cut_off_files(tmp_path, name, save):
    path = tmp_path / name
    save(path, QP)
    whole = path.read_bytes()
    for length in (0, 3, 100, len(whole) // 2 + 1, len(whole) - 9):
        path.write_bytes(whole[:length])
        with pytest.raises(qb.FormatError, match=name):
            qb.read(path)


def test_a_false_size_is_refused_before_allocating(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("P.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(qb.FormatError, match="P declares 8000000000000 bytes"):
        qb.read(tmp_path / "a.npz")


def test_missing_and_unknown_files(tmp_path):
    with pytest.raises(qb.FormatError, match="No such file"):
        qb.read(tmp_path / "a.mat")
    (tmp_path / "a.xlsx").touch()
    with pytest.raises(qb.FormatError, match="must end in"):
        qb.read(tmp_path / "a.xlsx")


ROWS = {"A": [[1, 1]], "b": 4, "Aeq": [[1, -1]], "beq": 1, "lb": [0, -np.inf], "ub": []}
CONSTRAINTS = ([[1, 1]], 4, [[1, -1]], 1, [0, -np.inf])


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (
            {"H": QP["P"], "f": [-3, -3], "x0": [0, 0]} | ROWS,
            qb.QP(QP["P"], [-3, -3], *CONSTRAINTS),
        ),
        ({"f": [-3, -3]} | ROWS, qb.QP(None, [-3, -3], *CONSTRAINTS)),
        ({"C": np.eye(2), "d": [5, 6]} | ROWS, qb.LSQ(np.eye(2), [5, 6], *CONSTRAINTS)),
        ({"H": 2, "f": 1, "A": 1, "b": 3}, qb.QP(2, 1, 1, 3)),
        ({"C": 2, "d": 1, "A": 1, "b": 3}, qb.LSQ(2, 1, 1, 3)),
        ({"C": 2, "d": 1, "A": 1, "b": 3, "G": []}, qb.LSQ(2, 1, A=1, b=3)),
        ({"P": 2, "q": 1, "A": 1, "b": 3}, qb.QP(2, 1, A=1, b=3)),
        (
            {"problem": {"H": 2, "f": 1, "Aineq": 1, "bineq": 3, "options": {"Display": "off"}}},
            qb.QP(2, 1, 1, 3),
        ),
    ],
)
def test_to_matlab_A_and_b_are_inequalities(tmp_path, variables, expected):
    savemat(tmp_path / "a.mat", variables)
    assert_same_problem(qb.read(tmp_path / "a.mat"), expected)


def test_in_an_npz_file_they_are_equalities(tmp_path):
    npz(tmp_path / "a.npz", {"C": 2, "d": 1, "A": 1, "b": 3})
    assert_same_problem(qb.read(tmp_path / "a.npz"), qb.LSQ(2, 1, A=1, b=3))


# x = (f, l, t, a, b, u, v, w) with f = −2, (a, b) = (3, 4), (v, w) = (2, 6): t = 5 and u = 9.
SEDUMI = {
    "A": sp.csc_array(np.eye(8)[[0, 3, 4, 6, 7]]),
    "b": [-2, 3, 4, 2, 6],
    "c": sp.csc_array([[1], [1], [1], [0], [0], [1], [0], [0]]),
    "K": {"f": 1, "l": 1, "q": [3], "r": [3], "s": 0},
}


@pytest.mark.parametrize("changes", [{}, {"A": SEDUMI["A"].T}, {"A": [], "At": SEDUMI["A"].T}])
def test_sedumi(tmp_path, changes):
    savemat(tmp_path / "a.mat", SEDUMI | changes)
    assert qb.solve(qb.read(tmp_path / "a.mat")).x == pytest.approx([-2, 0, 5, 3, 4, 9, 2, 6])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"K": {"l": 4, "s": 2}}, "K.s: only linear"),
        ({"K": {"l": 7}}, "K adds up to 7 variables, but c has 8"),
        ({"K": {"l": 7.5}}, "K.l must hold whole numbers"),
        ({"K": {"l": 1e15}}, "K declares a size"),
        ({"b": [1, 2]}, r"A has shape \(5, 8\), but b has 2"),
        ({"b": [1j] * 5}, "b holds complex values"),
        ({"lb": np.zeros(8)}, "lb cannot go with"),
        ({"c": sp.csc_array((10**6, 10**3))}, "c cannot be a sparse matrix"),
    ],
)
def test_wrong_sedumi_files(tmp_path, changes, message):
    savemat(tmp_path / "a.mat", SEDUMI | changes)
    with pytest.raises(qb.FormatError, match=message):
        qb.read(tmp_path / "a.mat")


def big_endian_array(name, flags, shape, *parts):
    def element(kind, body):
        return struct.pack(">II", kind, len(body)) + body + bytes(-len(body) % 8)

    head = element(6, struct.pack(">II", flags, 0)) + element(5, struct.pack(">ii", *shape))
    body = b"".join(element(3, np.array(part, ">i2").tobytes()) for part in parts)
    return element(14, head + struct.pack(">HH4s", 1, 1, name) + body)


def test_doubles_stored_as_integers_and_the_sparse_logicals_of_octave(tmp_path):
    arrays = [
        big_endian_array(b"f", 6, (2, 1), [300, -2]),
        big_endian_array(b"A", 0x209, (1, 2), [0, 0], [0, 1, 2], [1, 1]),
        big_endian_array(b"b", 6, (1, 1), [7]),
    ]
    (tmp_path / "a.mat").write_bytes(b"".join([b"MATLAB 5.0".ljust(124), b"\x01\x00MI", *arrays]))
    assert_same_problem(qb.read(tmp_path / "a.mat"), qb.QP(None, [300, -2], [1, 1], 7))


def test_hdf5_says_how_to_save(tmp_path):
    (tmp_path / "a.mat").write_bytes(b"MATLAB 7.3".ljust(124) + b"\x00\x02IM" + bytes(400))
    with pytest.raises(qb.FormatError, match="save with '-v7'"):
        qb.read(tmp_path / "a.mat")
