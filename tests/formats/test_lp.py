import re

import highspy
import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import assert_same_problem, dense, public_data
from qpbridge.testing import planted
from samples import LP, MPS_PROBLEM, changed, read_text


@pytest.mark.parametrize(
    "rewrite",
    [
        str.lower,
        str.upper,
        lambda text: re.sub(r" (?=[-+*^<>=/\[\]])|(?<=[-+*^<>=/\[:]) ", "", text),
        lambda text: re.sub(r"(?<=\d) (?=[a-df])", "", text),
        lambda text: re.sub(r" (?=[-+] |[<>]=)", "\n ", text),
        lambda text: re.sub(r"(?m)^ +", "", text),
        lambda text: re.sub(r"(?m)^ \w+:", "", text),
        lambda text: text.replace("Minimize\n", "min ").replace("Subject To\n", "s.t. "),
        lambda text: text.replace("Minimize", "MINIMUM:").replace("Subject To", "such that:"),
        lambda text: text.replace("Bounds", "Bounds :").replace("Subject To", "st:"),
        lambda text: text.replace("<=", "=<").replace(">=", ">"),
        lambda text: text.replace("8\n need", "8 need"),
        lambda text: text.replace("c - d = 0", "c - 2 d + 7 + d = 7 \\ a remark"),
        lambda text: text.replace("b + 3 f >= -1", "-1 <= b - - 3 * f"),
        lambda text: text.replace("- 2 a * b", "- a * b - b * a"),
        lambda text: text.replace("+ [ 2 a ^ 2 -", "- [ - 2 a ^ 2 ] / 2 + [ -"),
        lambda text: text.replace("End", "Generals\nbin\nsemi-continuous\nEnd\n\\ done"),
        lambda text: "\\* by PuLP,\n on two lines *\\\n" + text,
        lambda text: re.sub(r"\ba\b", "x[1,2]", re.sub(r"\bb\b", "b.c_(é)#1", text)),
        lambda text: re.sub(r"\ba\b", "end", re.sub(r"\bc\b", "bin", text)).replace("cap", "st"),
    ],
)
def test_dialects(tmp_path, rewrite):
    assert rewrite(LP) != LP
    assert_same_problem(read_text(tmp_path, "a.lp", rewrite(LP)), MPS_PROBLEM)


def test_names_and_a_maximisation(tmp_path):
    text = "Max\n 3 x + 2 y\nST\n x + y <= 4\n c1: 2 x + y <= 6\n 0 <= 1\nBounds\n z <= 1\nEnd"
    problem = read_text(tmp_path, "a.lp", text)
    assert problem.names[:2] == (("x", "y", "z"), ("c1_", "c1", "c3"))
    assert qb.solve(problem).objective == pytest.approx(10)


@pytest.mark.parametrize(
    ("old", "new", "later", "cause"),
    [
        ("Minimize", "Optimize", 0, "starts with Minimize or Maximize"),
        ("End", "", -1, "without End"),
        ("End", "End\n x >= 1", 1, "nothing follows its end"),
        ("End", "End\nBounds", 1, "follows the end"),
        ("End", "Generals\n a\nEnd", 1, "'a': integer variables"),
        ("End", "Binary b\nEnd", 0, "'b': integer variables"),
        ("End", "Semis\n a\nEnd", 1, "semi-continuous"),
        ("End", "SOS\n s1: S1:: a:1 b:2\nEnd", 1, "only continuous"),
        ("Bounds", "Subject To", 0, "repeats an earlier section"),
        ("Subject To", "Subjekt To", 0, "Subject To on a new line, not 'Subjekt'"),
        ("Bounds", "Bonds", 0, "'Bonds' is neither a section nor a whole row"),
        ("- 2 b", "- 2 b ^ 2", 0, "quadratic terms in brackets"),
        (" ] / 2", " ]", 0, "/ 2 after the quadratic terms"),
        ("a ^ 2", "a ^ 3", 0, r"\^2, or \* and a variable"),
        ("- 2 b", "2 b", 0, "expected a sign"),
        ("- 2 b", "− 2 b", 0, "not '−'"),
        ("2.5e-1", "2,5", 0, "use a decimal point"),
        ("<= 8", "<= 8,5", 0, "use a decimal point"),
        ("2.5e-1", "1e999", 0, "a finite number"),
        ("<= 8", "<= 8 b", 0, "the right side, which is one number"),
        ("<= 8", "<= b", 0, "a number on the right side"),
        ("<= 8", "= 1 -> b <= 2", 0, "indicator constraints"),
        ("<= 8", "= inf", 0, "cannot equal infinity"),
        ("3 f >=", "3 f * b >=", 0, r"not '\*'"),
        ("b + 3 f", "3(b + f)", 0, "without arithmetic"),
        ("b + 3 f", "b/2", 0, "without arithmetic"),
        ("l_range: 3 <= a <= 5", "3 <= a\n - b <= 5", 0, "one range or two rows"),
        ("need:", "cap:", 0, "row 'cap' is declared twice"),
        ("3 <= a <= 5", "3 <= a >= 5", 0, "a range needs"),
        ("c free", "c frei", 0, "or free"),
        ("c - d = 0", "[ c * d ] <= 1", 0, "row 'link' is not convex"),
    ],
)
def test_faults_name_the_file_the_line_and_the_cause(tmp_path, old, new, later, cause):
    text, line = changed(LP, old, new)
    with pytest.raises(qb.FormatError, match=rf"a\.lp: line {line + later}: .*{cause}"):
        read_text(tmp_path, "a.lp", text)


def in_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    return highs


def one_sided(M, lower, upper):
    """Return the rows as a sorted list of (entries, bound), each meaning <=."""
    M = sp.csr_array(M)
    M.eliminate_zeros()
    M.sort_indices()
    rows = zip(*(np.split(part, M.indptr[1:-1]) for part in (M.indices, M.data)), strict=True)
    return sorted(
        (tuple(zip(columns.tolist(), (sign * values).tolist(), strict=True)), sign * side)
        for (columns, values), low, high in zip(rows, lower, upper, strict=False)
        for sign, side in ((1, high), (-1, low))
        if sign * side < np.inf
    )


def assert_highs_reads(problem, path):
    qb.write(problem, path)
    highs, n, sign = in_highs(path), problem.n, -1 if problem.maximize else 1
    lp, hessian = highs.getLp(), highs.getModel().hessian_
    assert (lp.sense_ == highspy.ObjSense.kMaximize) == problem.maximize
    extra = int(problem.constant != 0)  # a variable that is fixed at 1 carries the constant
    assert list(lp.col_cost_) == [*sign * problem.q, *[sign * problem.constant] * extra]
    assert list(lp.col_lower_) == [*problem.lb, *[1] * extra]
    assert list(lp.col_upper_) == [*problem.ub, *[1] * extra]
    M = sp.csc_array(
        (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_), (lp.num_row_, n + extra)
    )
    rows = sp.vstack([sp.csr_array(problem.G), sp.csr_array(problem.A)])
    expected = one_sided(rows, [*problem.h_lower, *problem.b], [*problem.h, *problem.b])
    assert one_sided(M, lp.row_lower_, lp.row_upper_) == expected
    assert (hessian.dim_ == 0) == (problem.P is None)
    if hessian.dim_:
        half = sp.csc_array((hessian.value_, hessian.index_, hessian.start_), (n + extra,) * 2)
        assert (dense(half)[:n, :n] == sign * np.tril(dense(problem.P))).all()
    assert_same_problem(qb.read(path), problem)


AWKWARD = qb.QP(
    None,
    [0, 1, 0, 0, 0, -1e-300, 1e15],
    G=np.eye(5, 7) * [[1], [1], [0], [-1], [1]],
    h=[np.inf, 1e-9, 1e12, 3, 1],
    h_lower=[-np.inf, -1e9, -0.1, 4, -np.inf],
    lb=[-np.inf, -3, 0, 1, -np.inf, 0, 2],
    ub=[-1, -2, np.inf, 1, np.inf, -1, np.inf],
    constant=-2,
).with_names(
    x=["end", "a b", "a(b", "x[1]", "info", "2e3", "Free"],
    G=["cost", "r", "st", "e1", "r_lower_side"],
)


@pytest.mark.parametrize(
    "problem",
    [
        MPS_PROBLEM,
        AWKWARD.replace(
            h_lower=np.minimum(AWKWARD.h_lower, 2), ub=np.maximum(AWKWARD.ub, AWKWARD.lb)
        ),
        qb.QP([[2]], [1]),
        *(planted(kind, seed, n=40).problem for kind in ("qp", "lp") for seed in range(3)),
    ],
)
def test_highs_reads_what_we_write(tmp_path, problem):
    assert_highs_reads(problem, tmp_path / "a.lp")
    assert max(map(len, (tmp_path / "a.lp").read_text().splitlines())) <= 100


def test_highs_reads_a_maximisation(tmp_path):
    text = '{"maximize": true, "P": [[-2, 1], [1, -2]], "q": [6, 0], "constant": 1, "ub": 2}'
    assert_highs_reads(read_text(tmp_path, "a.json", text), tmp_path / "a.lp")


def test_awkward_names_and_crossed_bounds_come_back(tmp_path):
    qb.write(AWKWARD, tmp_path / "a.lp")
    problem = qb.read(tmp_path / "a.lp")
    assert_same_problem(problem, AWKWARD)
    assert problem.names.x == ("_end", "a_b", "a_b_2", "x(1)", "_info", "_2e3", "_Free")


def test_the_public_files_and_their_twins(tmp_path):
    """HiGHS reads our LP file as the MPS file's problem, and we read its LP file as that too."""
    for path in (path for path in public_data("mps").iterdir() if path.suffix != ".txt"):
        problem = qb.read(path)
        assert_highs_reads(problem, tmp_path / "ours.lp")
        in_highs(tmp_path / "ours.lp").writeModel(str(tmp_path / "theirs.lp"))
        ours, theirs = qb.solve(problem), qb.solve(qb.read(tmp_path / "theirs.lp"))
        assert theirs.status == ours.status, path.name
        assert (theirs.objective or 0) == pytest.approx(ours.objective or 0, 1e-7, 1e-7), path.name


def test_names_that_start_with_dots(tmp_path):
    text = "min\n o: +1 ...100 +.5 .Z.. \nst\n ...010: ...100 + .Z.. >= 5\nbounds\n .Z.. <= 4\nend"
    solution = qb.solve(read_text(tmp_path, "a.lp", text))
    assert solution.by_name() == pytest.approx({"...100": 1, ".Z..": 4})
    assert solution.objective == pytest.approx(3)


def test_the_variable_that_carries_the_constant(tmp_path):
    problem = qb.QP([[2]], [-4], ub=1, constant=10).with_names(x=["Constant"])
    qb.write(problem, tmp_path / "a.lp")
    text = (tmp_path / "a.lp").read_text()
    assert "+ 10.0 Constant_1 + [ + 2.0 Constant^2 ] / 2" in text
    assert_same_problem(qb.read(tmp_path / "a.lp"), problem)
    edited = read_text(tmp_path, "a.lp", changed(text, "Constant_1 = 1", "Constant_1 = 2")[0])
    assert (edited.n, qb.solve(edited).objective) == (2, pytest.approx(17))
