import re

import highspy
import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import assert_same_problem, dense, public_data
from qpbridge.testing import planted
from samples import MPS, MPS_PROBLEM, changed, read_text


def fixed_with_spaces(text):
    return text.replace("_", " ").replace("rhs  ", "rhs 1").replace(" bnd ", "     ")


@pytest.mark.parametrize(
    "rewrite",
    [
        fixed_with_spaces,
        lambda text: re.sub(" +", " ", text),
        lambda text: re.sub("(?m)^ +", "", text),
        lambda text: re.sub("(?m)^", "    ", text),
        lambda text: re.sub("rhs|rng|bnd", "", text),
        lambda text: text.replace("rhs", "RHS").replace("rng", "RANGES").replace("bnd", "BOUNDS"),
        lambda text: re.sub("(?m)^ +", "", text.replace("rhs", "RHS")),
        lambda text: text.replace("rhs ", "need"),
        lambda text: text.replace("MI bnd       b", "MI bnd       b  0.0"),
        lambda text: text.replace("2.5e-1", "2.5e-1  $ a remark"),
        lambda text: text.replace("a         b  ", "b         a  "),
        lambda text: text.replace("QUADOBJ", "QSECTION      cost"),
        lambda text: text.replace("QUADOBJ", "QMATRIX\n    b  a  -1"),
        lambda text: text.replace("QUADOBJ", "ENDATA\nNAME  sample\nQUADOBJ"),
        lambda text: text.replace("ROWS", "OBJNAME\n cost\nROWS\n N  first"),
        lambda text: text.replace("ROWS", "OBJSENSE\n    MIN\nROWS"),
        lambda text: text.replace(" PL bnd       d", " UP bnd       d   1e30"),
        lambda text: text.replace(" FR bnd       c", " LO bnd       c   -Infinity"),
    ],
)
def test_dialects(tmp_path, rewrite):
    assert rewrite(MPS) != MPS
    assert_same_problem(read_text(tmp_path, "a.qps", rewrite(MPS)), MPS_PROBLEM)


def test_names(tmp_path):
    names = read_text(tmp_path, "a.sif", fixed_with_spaces(MPS)).names
    assert names.x == tuple("abcdefg")
    assert (names.G, names.A) == (
        ("cap", "need", "l range", "g range", "e up", "e down"),
        ("link",),
    )


@pytest.mark.parametrize(
    "start", ["NAME\nOBJSENSE\n    MAX", "OBJSENSE MAXIMIZE", "OBJSENSE\nmax", "*SENSE:Maximize"]
)
def test_a_maximisation_reports_its_own_sense(tmp_path, start):
    text = f"{start}\nROWS\n N p\nCOLUMNS\n x p 6\nRHS\n r p -1\nQUADOBJ\n x x -2\nENDATA\n"
    solution = qb.solve(read_text(tmp_path, "a.mps", text))  # 6x − x² + 1
    assert [*solution.x, solution.objective] == pytest.approx([3, 10])


@pytest.mark.parametrize(
    ("old", "new", "later", "cause"),
    [
        ("    g ", "    m  'MARKER'  'INTORG'\n    g ", 1, "column 'g': integer variables"),
        (" FR bnd", " BV bnd", 0, "bound type BV: integer"),
        (" FX bnd", " SC bnd", 0, "semi-continuous"),
        (" FX bnd", " XX bnd", 0, "unknown bound type 'XX'"),
        ("QUADOBJ", "QCMATRIX  cap", 2, "QCMATRIX lists both triangles"),
        ("QUADOBJ", "QCMATRIX  cost", 0, "QCMATRIX needs a constraint"),
        ("QUADOBJ", "QSECTION  cup", 0, "row 'cup' is not declared"),
        ("QUADOBJ", "QSECTION  need", 0, "row 'need' is not convex"),
        ("QUADOBJ", "QSECTION  link", 0, "is an equality"),
        ("QUADOBJ", "CSECTION  k 0.0 QUAD", 1, "one column on each line"),
        ("QUADOBJ", "CSECTION  k 0.0 PEXP", 0, "no other cone is supported"),
        ("QUADOBJ", "CSECTION  k 0.0 RQUAD\n a\nQUADOBJ", 0, "too few members"),
        ("ENDATA", "QMATRIX\nENDATA", 0, "QMATRIX repeats"),
        ("QUADOBJ", "SOS", 0, "only continuous"),
        ("QUADOBJ", "QUADOBX", 0, "unknown section 'QUADOBX'"),
        ("QUADOBJ", "QMATRIX", 2, "differs from its mirror image"),
        ("    b         b ", "    b  a  -1\n    b  b ", 0, "given in both triangles"),
        (
            "    g         cost",
            "    g  cost  1\n    g  cost",
            1,
            "'g' in row 'cost' is given twice",
        ),
        ("f         need", "f         nead", 0, "row 'nead' is not declared"),
        ("bnd       c", "bnd       z", 0, "column 'z' is not declared"),
        ("2.5e-1", "2,5", 0, "'2,5' is not a number; use a decimal point"),
        ("2.5e-1", "nan", 0, "'nan' is not a number"),
        ("2.5e-1", "1_0", 0, "'1_0' is not a number"),
        ("2.5e-1", "1e999", 0, "'1e999' is not finite"),
        ("2.5e-1", "", 0, "expected a column"),
        ("rhs       e_down    2.0", "rhs       e_down    1e30", 0, "cannot equal infinity"),
        ("rhs       e_down", "rhs       cap   ", 0, "RHS of row 'cap' is given twice"),
        (" N  unused", " N  cap", 0, "row 'cap' is declared twice"),
        (" N  unused", " X  unused", 0, "a row needs a type"),
        ("ROWS", "OBJSENSE\n  UP\nROWS", 1, "needs MIN or MAX"),
        (" PL bnd       d", " UP bnd       a  3", 0, "the upper bound of 'a' is given twice"),
        ("RHS\n", "name  cap  1\nRHS\n", 0, "NAME repeats"),
        ("RANGES", "RHS", 0, "RHS repeats"),
        ("ENDATA", "", -1, "without ENDATA"),
        ("ENDATA", "ENDATA\nROWS", 1, "a file holds one problem"),
    ],
)
def test_faults_name_the_file_the_line_and_the_cause(tmp_path, old, new, later, cause):
    text, line = changed(MPS, old, new)
    with pytest.raises(qb.FormatError, match=rf"a\.mps: line {line + later}: .*{cause}"):
        read_text(tmp_path, "a.mps", text)


def test_only_the_first_set_counts(tmp_path):
    text = changed(MPS, " PL bnd       d", " PL bnd       d\n UP two       a  -7")[0]
    with pytest.warns(UserWarning, match="BOUNDS has a second set, 'two'"):
        assert_same_problem(read_text(tmp_path, "a.mps", text), MPS_PROBLEM)


def test_a_forgotten_header_adds_no_variable(tmp_path):
    with pytest.raises(qb.FormatError, match="RHS is among the columns"):
        read_text(tmp_path, "a.mps", changed(MPS, "RHS\n", "")[0])


def test_mirror_images_may_differ_by_rounding(tmp_path):
    text = MPS.replace("QUADOBJ", "QMATRIX\n    b  a  -1.0000000000000002")
    assert_same_problem(read_text(tmp_path, "a.mps", text), MPS_PROBLEM, tol=1e-15)


def test_a_fault_in_a_fixed_file_is_not_blamed_on_its_spaces(tmp_path):
    text, line = changed(fixed_with_spaces(MPS), "9.0\n MI", "9.x\n MI")
    with pytest.raises(qb.FormatError, match=f"line {line}: '9.x' is not a number"):
        read_text(tmp_path, "a.mps", text)


def test_a_repeated_entry_is_not_blamed_on_the_columns_of_a_later_line(tmp_path):
    entry = "    x         c         1\n"
    text = f"ROWS\n L  c\nCOLUMNS\n{entry}{entry}RHS\n    rhs       c        1\nENDATA\n"
    with pytest.raises(qb.FormatError, match="line 5: the entry of column 'x' in row 'c' is given"):
        read_text(tmp_path, "a.mps", text)


def test_numbers_are_read_as_python_reads_them(tmp_path):
    random = np.random.default_rng(0)
    values = random.standard_normal(3000) * 10.0 ** random.integers(-30, 30, 3000)
    words = [format(v, f".{k % 19}{'efgE'[k % 4]}") for k, v in enumerate(values)]
    words += ["1.", ".5", "+1e+2", "-.5E-0", "5e-324", "1e-999", "0" * 40 + "7", "9007199254740993"]
    lines = "".join(f" x{k} cost {word}\n" for k, word in enumerate(words))
    problem = read_text(tmp_path, "a.mps", f"ROWS\n N cost\nCOLUMNS\n{lines}ENDATA")
    assert problem.q.tolist() == list(map(float, words))


def assert_highs_reads(problem, path):
    qb.write(problem, path)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    lp, hessian, n = highs.getLp(), highs.getModel().hessian_, problem.n
    sign, M = -1 if problem.maximize else 1, lp.a_matrix_
    assert (lp.sense_ == highspy.ObjSense.kMaximize) == problem.maximize
    assert (list(lp.col_cost_), lp.offset_) == (list(sign * problem.q), sign * problem.constant)
    assert (list(lp.col_lower_), list(lp.col_upper_)) == (list(problem.lb), list(problem.ub))
    for found, limit in ((lp.row_lower_, problem.h_lower), (lp.row_upper_, problem.h)):
        np.testing.assert_allclose(found, [*limit, *problem.b], rtol=5e-16, atol=0)
    rows = sp.csc_array((M.value_, M.index_, M.start_), shape=(lp.num_row_, n))
    assert (rows != sp.vstack([sp.csr_array(problem.G), sp.csr_array(problem.A)])).nnz == 0
    assert (hessian.dim_ == 0) == (problem.P is None)
    if hessian.dim_:
        half = sp.csc_array((hessian.value_, hessian.index_, hessian.start_), shape=(n, n))
        assert (dense(half) == sign * np.tril(dense(problem.P))).all()


AWKWARD = qb.QP(
    None,
    [0, 1, 0, 0, 0],
    G=[[1, 0, 0, 0, 0], [0, 1, 0, 1, 0], [0, 1, 0, 0, 1], [1, 1, 0, 0, 0]],
    h=[np.inf, 1e-9, 1e12, 3],
    h_lower=[-np.inf, -1e9, 0.1, 3],
    lb=[-np.inf, -3, 0, 1, -np.inf],
    ub=[-1, -2, np.inf, 1, 4],
).with_names(x=["NAME", "a b", "a_b", "*é", "box"], G=["cost", "values", "RHS", "$"])


@pytest.mark.parametrize(
    "problem",
    [
        MPS_PROBLEM,
        AWKWARD,
        *(planted(kind, seed).problem for kind in ("qp", "lp") for seed in range(3)),
    ],
)
def test_highs_reads_what_we_write(tmp_path, problem):
    assert_highs_reads(problem, tmp_path / "a.mps")


def test_highs_reads_a_maximisation(tmp_path):
    text = '{"maximize": true, "P": [[-2, 1], [1, -2]], "q": [6, 0], "constant": 1, "ub": 2}'
    assert_highs_reads(read_text(tmp_path, "a.json", text), tmp_path / "a.mps")


def test_highs_reads_the_public_files_as_we_write_them(tmp_path):
    paths = [path for path in public_data("mps").iterdir() if path.suffix != ".txt"]
    for path in paths:
        assert_highs_reads(qb.read(path), tmp_path / "a.mps")


def test_what_we_write_comes_back(tmp_path):
    problem = read_text(tmp_path, "a.mps", MPS)
    qb.write(problem, tmp_path / "b.mps")
    assert_same_problem(qb.read(tmp_path / "b.mps"), MPS_PROBLEM)
    assert qb.read(tmp_path / "b.mps").names == problem.names
    qb.write(AWKWARD, tmp_path / "b.mps")
    assert qb.read(tmp_path / "b.mps").names.x == ("_NAME", "a_b", "a_b_2", "_*é", "box")


def test_an_lsq_is_written_as_its_normal_equations(tmp_path):
    qb.write(qb.LSQ([[1, 2], [0, 1]], [3, 1], weights=[4, 9], ridge=1, lb=0), tmp_path / "a.qps")
    expected = qb.QP([[5, 8], [8, 26]], [-12, -33], lb=0, constant=22.5)
    assert_same_problem(qb.read(tmp_path / "a.qps"), expected)


def fixed(*lines):
    layout = " {:2} {:8}  {:8}  {:12}   {:8}  {:12}"
    return "\n".join(v if isinstance(v, str) else layout.format(*v, *[""] * 6) for v in lines)


def test_a_blank_name_repeats_the_one_above(tmp_path):
    text = fixed(
        "NAME", "ROWS", ["N", "COST"], ["L", "LAND"], ["L", "WATER"], "COLUMNS",
        ["", "WHEAT", "COST", "-3", "LAND", "1"], ["", "", "WATER", "2"],
        ["", "RYE", "COST", "-2"], ["", "", "LAND", "1", "WATER", "1"],
        "RHS", ["", "ONE", "LAND", "4"], ["", "", "WATER", "6"],
        ["", "TWO", "LAND", "40"], ["", "", "WATER", "60"], "ENDATA",
    )  # fmt: skip
    with pytest.warns(UserWarning, match="second set, 'TWO'"):
        problem = read_text(tmp_path, "a.mps", text)
    assert_same_problem(problem, qb.QP(None, [-3, -2], [[1, 1], [2, 1]], [4, 6], lb=0))


def test_the_maximisations_of_pulp(tmp_path):
    text = "*SENSE:Maximize\nNAME\n{}ROWS\n N OBJ\nCOLUMNS\n x OBJ {}\nBOUNDS\n UP B x 2\nENDATA\n"
    with pytest.warns(UserWarning, match="PuLP 4 .* negative of the objective"):
        problems = [read_text(tmp_path, "a.mps", text.format("", "-3.000000000000e0"))]
    for parts in (("", "3.000000000000e+00"), ("OBJSENSE\n MAX\n", "3.000000000000e0")):
        problems.append(read_text(tmp_path, "a.mps", text.format(*parts)))
    assert [qb.solve(problem).objective for problem in problems] == pytest.approx([6] * 3)
