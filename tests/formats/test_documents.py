"""Our own layout, in JSON, NPZ and MAT."""

import json

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import loadmat

import qpbridge as qb
from helpers import HARD_CASES, ROOT, assert_same_problem, hard_case
from qpbridge.testing import planted
from samples import JSON, JSON_PROBLEM, MPS_PROBLEM, changed, read_text

NAMES = ["=1+1", "two words ", 'é"\n€😀', "x"]
PROBLEMS = [
    *(planted(k, sparse=s).problem for k in ("lsq", "qp", "lp", "socp") for s in (False, True)),
    qb.LSQ([[1, 2], [3, 5e-324]], [0.1, -0.0], weights=[1, 1 / 3], ridge=1e-300),
    qb.LSQ(np.eye(2), [1, 2], A=[1, 1], b=1, weights=sp.csr_array([[2, 1], [1, 2]])),
    qb.LSQ(np.empty((0, 2)), [], ridge=1),
    qb.LSQ(2, 1, weights=3),
    qb.QP(np.zeros((2, 2)), None, G=[1, 1], h=np.inf, lb=[np.inf, 0], constant=1.7e308),
    qb.QP(sp.csr_array((2, 2)), [1, 1], G=sp.csr_array((1, 2)), h_lower=0),
    qb.SOCP([1, 2], []),
    qb.QP(None, [1, 2, 3, 4], A=np.ones(4), b=1).with_names(x=NAMES, A=["sum"]),
]


@pytest.mark.parametrize("name", ["a.json", "a.JSON.GZ", "a.npz", "a.npz.gz", "a.mat", "a.mat.gz"])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_round_trips_are_exact(tmp_path, problem, name):
    qb.write(problem, tmp_path / name)
    found = qb.read(tmp_path / name)
    assert_same_problem(found, problem, storage=True)
    assert found.names == problem.names
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("extension", [".json", ".npz", ".mat", ".mps"])
def test_a_maximisation_stays_one(tmp_path, extension):
    problem = read_text(tmp_path, "a.json", '{"maximize": true, "P": -2, "q": 6, "constant": 1}')
    qb.write(problem, tmp_path / f"b{extension}")
    assert qb.solve(qb.read(tmp_path / f"b{extension}")).objective == pytest.approx(10)


def test_other_programs_read_what_we_write(tmp_path):
    for extension in ("json", "npz", "mat"):
        qb.write(MPS_PROBLEM, tmp_path / f"a.{extension}")
    strict = json.loads((tmp_path / "a.json").read_text(), parse_constant=pytest.fail)
    assert (strict["version"], strict["h"]) == (1, [8, "inf", 5, 3, 5, 2])
    with np.load(tmp_path / "a.npz") as arrays:
        assert (arrays["G"] == MPS_PROBLEM.G).all()
    assert (loadmat(tmp_path / "a.mat")["G"] == MPS_PROBLEM.G).all()


@pytest.mark.parametrize("suffix", ["json", "mat", "npz"])
def test_files_of_version_2_open(suffix):
    found = qb.read(ROOT / f"tests/data/saved/version_2.{suffix}")
    ridge = sp.csr_array([[1.0, -1], [-1, 1]])
    assert_same_problem(found, qb.LSQ([[1, 0], [0, 1], [1, 1]], [1, 2, 3], lb=0, ridge=ridge))


@pytest.mark.parametrize("suffix", ["json", "mat", "npz"])
def test_files_of_version_1_open(suffix):
    found = qb.read(ROOT / f"tests/data/saved/version_1.{suffix}")
    assert_same_problem(found, JSON_PROBLEM)
    assert found.names == (("east", "north"), (), (), ("disc",))


@pytest.mark.parametrize(
    "path", [p for p in HARD_CASES if "nan" not in p.name and "asym" not in p.name]
)
def test_the_hard_cases_are_problem_files(path):
    kind, arrays, _ = hard_case(path)
    assert_same_problem(qb.read(path), kind(**arrays))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"ub"', '"ubb"', "did you mean 'ub'"),
        ('"h": 100', '"h": [1, 2]', "h has 2 entries but G has 1 row"),
        ('"h": 100', '"h": "100"', 'h holds "100", which is not a number'),
        ("[-6, -8]", "[-6, true]", "q holds true"),
        ("[-6, -8]", "[-6, null]", r"q\[1\] is None"),
        ("[-6, -8]", "[-6, NaN]", r"q\[1\] is NaN"),
        ("[-6, -8]", f"[-6, {'9' * 5000}]", r"q\[1\] is inf"),
        ("[-6, -8]", "[-6, -8,]", "not valid JSON"),
        ("[-6, -8]", "[" * 9 + "]" * 9, "nested too deeply"),
        ('"q"', '"version": 3, "q"', "version is 3, but this qpbridge reads up to 2"),
        ('"q"', '"format": "other", "q"', "format is 'other'"),
        ('"q"', '"kind": "milp", "q"', "unknown kind 'milp'"),
        ('"q"', '"d": [1], "q"', "d has no place in a problem of kind socp"),
        ('"q"', '"maximize": "no", "q"', "maximize must be true or false"),
        ('"rows": [0, 1]', '"rows": [0, 2]', "P.rows must be whole numbers from 0 to 1"),
        ('"rows": [0, 1]', '"rows": [0]', "differ in length"),
        ('"shape": [2, 2]', '"shape": [2e9, 2e9]', "far more than a file of"),
        ('"e": 5', '"radius": 5', "unknown key 'radius'"),
        ('"north"', '"east"', "'east' is repeated"),
    ],
)
def test_faults_name_the_file_the_line_and_the_cause(tmp_path, old, new, cause):
    text, line = changed(JSON, old, new)
    with pytest.raises(qb.FormatError, match=rf"a\.json: line {line}: .*{cause}"):
        read_text(tmp_path, "a.json", text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"q": 1, "q": 2}', "q is given twice"),
        ("[1]", "is an object"),
        ("[" * 10**5, "too deeply"),
    ],
    ids=["repeated", "list", "deep"],
)
def test_other_faults(tmp_path, text, cause):
    with pytest.raises(qb.FormatError, match=cause):
        read_text(tmp_path, "a.json", text)
