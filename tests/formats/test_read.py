import zipfile

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import savemat

import qpbridge as qb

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
    [("a.npz", npz), ("a.NPZ", compressed), ("a.mat", savemat), ("é b.Mat", savemat)],
)
@pytest.mark.parametrize(("variables", "x"), [(QP, [0.5, 0.5]), (LSQ, [1, 0])])
def test_round_trip(tmp_path, name, save, variables, x):
    save(tmp_path / name, variables | {"comment": "made by a test", "A": [], "b": []})
    assert qb.solve(qb.read(str(tmp_path / name))).x == pytest.approx(x)


def test_the_osqp_layout_is_taken_apart(tmp_path):
    A = sp.csc_array([[1, 1], [1, -1], [1, 0], [0, 1]])
    l, u = [-9.9999999999999e19, 1, 0, -1e20], sp.csc_array([[9], [1], [1e20], [5]])
    savemat(
        tmp_path / "a.mat", {"P": sp.triu(QP["P"]), "q": QP["q"], "r": 7, "A": A, "l": l, "u": u}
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
        ({"C": np.eye(2)}, "found C but no d"),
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
    with pytest.raises(qb.FormatError, match="must end in"):
        qb.read(tmp_path / "a.xlsx")
