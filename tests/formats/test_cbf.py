import pytest

import qpbridge as qb
from qpbridge.testing import planted
from samples import CBF, changed, read_text


def test_the_sample(tmp_path):
    solution = qb.solve(read_text(tmp_path, "a.cbf", CBF))
    assert [*solution.x, solution.objective] == pytest.approx([9, 2, 6, 5, -4, 15.5])


def test_a_maximisation_without_cones_is_an_lp(tmp_path):
    text = "VER\n1\nOBJSENSE\nMAX\nVAR\n1 1\nF 1\nCON\n1 1\nL- 1\nINT\n0\nOBJACOORD\n1\n0 2\n"
    problem = read_text(
        tmp_path, "a.cbf", text + "OBJBCOORD\n1\nACOORD\n1\n0 0 1\nBCOORD\n1\n0 -3\n"
    )
    qb.write(problem, tmp_path / "b.cbf")
    for found in (problem, qb.read(tmp_path / "b.cbf")):
        assert type(found) is qb.QP
        assert qb.solve(found).objective == pytest.approx(7)


@pytest.mark.parametrize(
    ("old", "new", "later", "cause"),
    [
        ("OBJACOORD", "INT\n1\n0\nOBJACOORD", 1, "integer variables"),
        ("QR 3", "EXP 3", 0, "cone 'EXP': only linear"),
        ("\nQ 3", "\n@0:POW 3", 1, "cone '@0:POW'"),
        ("OBJACOORD", "PSDVAR\n1\n2\nOBJACOORD", 0, "semidefinite"),
        ("OBJBCOORD", "CHANGE\nOBJBCOORD", 0, "a sequence of problems"),
        ("VER\n3", "VER\n9", 1, "version 9"),
        ("VER\n3", "", 2, "starts with VER"),
        ("5 3\n", "6 3\n", 3, "declares 6, but its cones add up to 5"),
        ("5 3\n", "99999999999 3\n", 0, "the limit is 2147483647"),
        ("QR 3", "QR 1", 0, "at least 2"),
        ("2 0 5", "2 5 5", 0, "index 5 is beyond the 5 that VAR declares"),
        ("2 0 5", "-2 0 5", 0, "'-2' is not a count"),
        ("2 0 5", "0 1 5", 0, "ACOORD 0 1 is given twice"),
        ("2 0 5", "2 0 inf", 0, "not finite"),
        ("ACOORD\n6", "ACOORD\n5", 7, "expected a keyword after ACOORD"),
        ("ACOORD\n6", "ACOORD\n7", 9, "ACOORD needs two indices and a number, not 'BCOORD'"),
        ("BCOORD\n4", "BCOORD\n9999999999999", 5, "ends inside BCOORD"),
        ("OBJBCOORD", "OBJSENSE\nMAX\nOBJBCOORD", 0, "OBJSENSE is given twice"),
    ],
)
def test_faults_name_the_file_the_line_and_the_cause(tmp_path, old, new, later, cause):
    text, line = changed(CBF, old, new)
    with pytest.raises(qb.FormatError, match=rf"a\.cbf: line {line + later}: .*{cause}"):
        read_text(tmp_path, "a.cbf", text)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["lp", "socp"])
def test_what_we_write_has_the_planted_solution(tmp_path, kind, seed):
    case = planted(kind, seed, singular=True)
    qb.write(case.problem, tmp_path / "a.cbf")
    solution = qb.solve(qb.read(tmp_path / "a.cbf")).raise_for_status()
    assert solution.objective == pytest.approx(case.objective, rel=1e-7)


def test_no_block_is_written_without_entries(tmp_path):
    """MOSEK refuses a file that ends in one."""
    problem = qb.SOCP([0, 0], [qb.Cone([[1, 0]], c=[0, 1])])
    qb.write(problem, tmp_path / "a.cbf")
    assert "COORD\n0\n" not in (tmp_path / "a.cbf").read_text()
    assert qb.read(tmp_path / "a.cbf").cones.sizes.tolist() == [2]
