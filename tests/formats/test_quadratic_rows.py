"""Quadratic constraints and cones in MPS, LP and QPLIB files."""

import numpy as np
import pytest

import qpbridge as qb
from helpers import assert_same_problem, violation
from qpbridge.testing import planted
from samples import QPLIB, QPLIB_PROBLEM, changed, read_text

COLUMNS = "COLUMNS\n x cost -3\n y cost -4\n t cost 0\n u cost 0\n"


@pytest.mark.parametrize(
    ("row", "rest"),
    [
        ("L", "RHS\n r disc 25\nQCMATRIX disc\n x x 1\n y y 1"),
        ("G", "RHS\n r disc -25\nQCMATRIX  disc\n x x -1\n y y -1"),
        ("L", "RHS\n r disc 25\nQSECTION disc\n x x 2\n y y 2"),
        ("L", "BOUNDS\n UP b t 5\nQCMATRIX disc\n x x 4\n t t -4\n y y 4"),
        ("L", "BOUNDS\n UP b t 25\n UP b u 1\nQCMATRIX disc\n x x 2\n y y 2\n t u -1\n u t -1"),
        ("L", " u disc -1\nBOUNDS\n UP b u 25\nQCMATRIX disc\n x x 1\n y y 1"),
        ("L", " x disc 0 disc 0\nRHS\n r disc 25\nQCMATRIX disc\n x x .5\n x x .5\n y y 1"),
        ("L", "BOUNDS\n UP b t 5\nCSECTION k 0.0 QUAD\n t\n x\n y"),
        ("L", "BOUNDS\n UP b t 12.5\n UP b u 1\ncsection k 0 rquad\nt\nu\nx\ny"),
    ],
)
def test_a_disc_in_each_form(tmp_path, row, rest):
    text = f"NAME\nROWS\n N cost\n {row} disc\n{COLUMNS}{rest}\nENDATA\n"
    solution = qb.solve(read_text(tmp_path, "a.mps", text))
    assert [solution.objective, *solution.x[:2]] == pytest.approx([-25, 3, 4])
    assert list(solution.by_name("z_cone")) in (["disc"], ["k"])


@pytest.mark.parametrize("seed", range(64))
def test_the_cone_holds_the_same_points_as_the_row(tmp_path, seed):
    random = np.random.default_rng(seed)
    B = random.integers(-2, 3, (random.integers(1, 4), 3)) + np.eye(3)[0] * 5
    Q, a, r, lb, ub = np.zeros((5, 5)), np.zeros(5), -float(seed % 3), [-9] * 5, [9] * 5
    Q[:3, :3] = B.T @ B / 8
    if seed % 4 < 2:
        a, r = random.integers(-3, 4, 5) * (seed % 4), float(random.integers(-1, 9))
    elif seed % 4 == 2:
        Q[3, 3], (lb if seed % 8 < 4 else ub)[3] = -2, 0
    else:
        Q[3, 4] = Q[4, 3] = -1 if seed % 8 < 4 else 1
        lb[3], (lb if seed % 8 < 4 else ub)[4] = 0, 0
    apex = random.integers(-3, 4, 5) / 4 * (seed % 4 >= 2 and seed >= 16)
    a, r, lb, ub = a - 2 * Q @ apex, r - apex @ Q @ apex, lb + apex, ub + apex
    sign, relation = (1, "<=") if seed % 5 else (-1, ">=")
    linear = " ".join(f"{sign * v:+} x{j}" for j, v in enumerate(a))
    products = " ".join(f"{sign * Q[i, j]:+} x{i} * x{j}" for i, j in np.argwhere(Q))
    bounds = "".join(f" {lb[j]} <= x{j} <= {ub[j]}\n" for j in range(5))
    text = f"Min\nST\n {linear} + [ {products} ] {relation} {sign * r}\nBounds\n{bounds}End"
    problem = read_text(tmp_path, "a.lp", text)
    for x in apex + (random.uniform(lb, ub, (300, 5)) - apex) * random.random((300, 1)) ** 2:
        assert (violation(problem, x) <= 0) == (x @ Q @ x + a @ x <= r)


@pytest.mark.parametrize(
    "row",
    [
        "[ f ^ 2 ] >= 1",
        "[ x ^ 2 ] = 1",
        "1 <= [ x ^ 2 ] <= 4",
        "[ x * y ] <= 1",
        "[ x ^ 2 + 3 x * y + y ^ 2 ] <= 1",
        "[ x ^ 2 - f ^ 2 ] <= 0",
        "[ x ^ 2 - y ^ 2 ] <= 1",
        "[ x ^ 2 - y ^ 2 - z ^ 2 ] <= 0",
        "[ x ^ 2 + y * z ] <= 0",
        "[ x ^ 2 - y * f ] <= 0",
        "z + [ x ^ 2 - y ^ 2 ] <= 0",
        "2 y + [ x ^ 2 - y ^ 2 ] <= 1",
        "-2000 x + [ x ^ 2 - y ^ 2 ] <= -999999.999",
        "x + [ x ^ 2 + 2 x * z + z ^ 2 - y ^ 2 ] <= -9",
    ],
)
def test_a_row_that_is_not_convex(tmp_path, row):
    with pytest.raises(qb.NonConvexError, match="line 4: the quadratic row 'bad' is not convex"):
        read_text(tmp_path, "a.lp", f"Min\n x\nST\n bad: {row}\nBounds\n f free\nEnd")


@pytest.mark.parametrize(
    ("name", "form"), [("a.mps", "qcmatrix"), ("a.mps", "csection"), ("a.lp", "qcmatrix")]
)
@pytest.mark.parametrize("seed", range(4))
def test_cones_come_back(tmp_path, name, form, seed):
    case = planted("socp", seed, singular=seed > 1, sparse=bool(seed % 2))
    problem = case.problem.replace(cones=[case.problem.cones, qb.Cone(None, c=np.ones(12), e=99)])
    problem = problem.with_names(cones=["grip", "room", "apex", "half_space"])
    qb.write(problem, tmp_path / name, cones=form)
    text, found = (tmp_path / name).read_text(), qb.read(tmp_path / name)
    assert (form.upper() in text) == (name == "a.mps")
    assert_same_problem(found, problem, tol=1e-15)
    assert found.names.cones == problem.names.cones
    # Under other names the entries stay variables, as they do in any other program.
    wide = read_text(tmp_path, name, text.replace("_cone_", "s"))
    assert wide.n == 22
    assert qb.solve(wide).objective == pytest.approx(case.objective)


def test_an_entry_that_someone_has_bounded_stays_a_variable(tmp_path):
    qb.write(qb.SOCP([-1], qb.Cone([[1]], e=5)), tmp_path / "a.lp")
    text = changed((tmp_path / "a.lp").read_text(), "_cone_1 free", "_cone_1 <= 2")[0]
    assert qb.solve(read_text(tmp_path, "a.lp", text)).objective == pytest.approx(-2)


def test_only_mps_has_a_choice_of_sections(tmp_path):
    for name, form, cause in (("a.lp", "csection", "only MPS"), ("a.mps", "section", "did you")):
        with pytest.raises(qb.FormatError, match=cause):
            qb.write(QPLIB_PROBLEM, tmp_path / name, cones=form)


def test_qplib_names_and_the_convention_of_the_paper(tmp_path):
    text = changed(QPLIB, "2 1 -2", "2 1 -1")[0]
    text = changed(text, "number of quadratic terms in objective", "nonzeros in lower triangle")[0]
    problem = read_text(tmp_path, "a.qplib", text)
    assert_same_problem(problem, QPLIB_PROBLEM)
    assert problem.names == ((), ("c1",), (), ("ellipse",))


def test_a_remark_on_a_triangle_is_a_warning(tmp_path):
    remark = "number of quadratic terms in objective"
    with pytest.warns(UserWarning, match="word 'triangle'.* the term"):
        problem = read_text(tmp_path, "a.qplib", changed(QPLIB, remark, "of a triangle mesh")[0])
    assert_same_problem(problem, QPLIB_PROBLEM)
    text = changed(changed(QPLIB, "2 1 -2", "2 1 -1")[0], remark, "the upper triangle")[0]
    with pytest.warns(UserWarning, match="word 'triangle'.* symmetric matrix"):
        assert_same_problem(read_text(tmp_path, "a.qplib", text), QPLIB_PROBLEM)


def test_qplib_without_rows(tmp_path):
    text = "box DCB maximize 2 2;1,1,-2;2,2,-2 6 0 1 1e20 -1e20 0 1e20 1;2,1 0 0 0 0 0 0"
    text = text.replace(" ", "\n").replace(";", "\n").replace(",", " ")
    solution = qb.solve(read_text(tmp_path, "a.qplib", text))
    assert [*solution.x, solution.objective] == pytest.approx([3, 1, 15])


@pytest.mark.parametrize(
    ("old", "new", "later", "cause"),
    [
        ("CCC", "CBC", 0, "integer variables"),
        ("CCC", "QP", 0, "not a type"),
        ("minimize", "least", 0, "minimize or maximize"),
        ("2 1 -2", "4 1 -2", 0, "'4' is not an index from 1 to 3"),
        ("2 1 -2", "1 1 -2", 0, "given twice"),
        ("2 1 -2", "2 1 -2,5", 0, "use a decimal point"),
        ("3 # number of quadratic", "2 #", 3, "expected one number"),
        ("3 # number of quadratic", "4 #", 4, "is not a number"),
        ("2 3 3 8", "2 3 3 -8", -1, "'ellipse' is not convex"),
        ("2 ellipse", "2 ellipse\n7", 1, "follows the last name"),
    ],
)
def test_qplib_faults(tmp_path, old, new, later, cause):
    text, line = changed(QPLIB, old, new)
    with pytest.raises(qb.FormatError, match=rf"a\.qplib: line {line + later}: .*{cause}"):
        read_text(tmp_path, "a.qplib", text)


def test_a_qplib_file_that_is_cut_at_any_line(tmp_path):
    lines = QPLIB.splitlines()
    for count in range(1, len(lines)):
        with pytest.raises(qb.FormatError, match="cut off"):
            read_text(tmp_path, "a.qplib", "\n".join(lines[:count]))
