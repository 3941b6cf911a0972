import json
import os
import subprocess
import sys
import sysconfig
from itertools import pairwise
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

import qpbridge as qb
from helpers import assert_same_problem
from qpbridge.cli.main import main
from samples import JSON, MPS, MPS_PROBLEM


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("qp.npz", P=[[2, 1], [1, 2]], q=[-3, -3], G=[[1, 1]], h=[1], lb=[0, 0])
    np.savez("infeasible.npz", P=np.eye(2), q=[0, 0], G=[[1, 1]], h=[-1], lb=[0, 0])
    np.savez("saddle.npz", P=[[0, 1], [1, 0]], q=[0, 0])
    Path("solver.toml").write_text('backend = "clarabel"')
    Path("right.txt").write_text("0.5\n5D-1\n")
    Path("wrong.json").write_text("[0.25, 0.25]")
    Path("disc.json").write_text(JSON, encoding="utf-8")
    qb.write(qb.read("infeasible.npz").with_names(x=["a", "b"], G=["budget"]), "named.json")


@pytest.mark.parametrize(
    ("command", "code", "words"),
    [
        ("solve qp.npz", 0, ["optimal", "active_set", "-2.25", "x[1]", "0.5"]),
        ("solve qp.npz --config solver.toml", 0, ["clarabel"]),
        ("solve qp.npz --config solver.toml -b osqp --tol 1e-6", 0, ["osqp"]),
        ("solve infeasible.npz", 1, ["infeasible", "row 0 of G: x[0] + x[1] <= -1"]),
        ("solve named.json -b quadprog", 1, ["budget: a + b <= -1", "bound: a >= 0"]),
        ("solve qp.npz --time-limit 0", 1, ["limit"]),
        ("explain qp.npz --backend osqp --via presolve", 0, ["bounds_to_rows:", "presolve:"]),
        ("check qp.npz", 0, ["dense QP (PD): 2 variables"]),
        ("check qp.npz right.txt", 0, ["optimal", "-2.25"]),
        ("check qp.npz wrong.json", 1, ["not optimal", "stationarity"]),
        ("check qp.npz wrong.json --json", 1, ['"ok": false']),
        ("compare qp.npz", 0, ["osqp", "clarabel", "quadprog", "route", "-2.25", "backend = "]),
        ("compare qp.npz infeasible.npz -b osqp,clarabel", 0, ["optimal", "infeasible", "2/2"]),
        ("compare qp.npz -b osqp --route default --route scale", 0, ["osqp via scale"]),
        ("compare qp.npz -b closed_form", 1, ["skipped", "No backend"]),
        ("compare absent.npz saddle.npz qp.npz -b piqp --json", 2, ["-2.25", "No such file"]),
        ("backends", 0, ["quadprog", "GPL"]),
    ],
)
def test_commands(capsys, command, code, words):
    assert main(command.split()) == code
    text = capsys.readouterr().out
    assert [word for word in words if word not in text] == []


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("solve absent.npz", "absent.npz: No such file"),
        ("solve saddle.npz", "not positive semidefinite"),
        ("solve qp.npz -b osqpp", "did you mean 'osqp'"),
        ("explain qp.npz --config absent.toml", "absent.toml"),
        ("solve qp.npz -o answer.xlsx", "must end in one of .json, .csv"),
        ("solve qp.npz -o nowhere/answer.json", "there is no folder nowhere"),
        ("solve qp.npz -o ./qp.npz", "is an input"),
        ("convert qp.npz qp.npz", "is an input"),
        ("convert qp.npz qp.cbf", "CBF cannot hold a quadratic objective"),
        ("check saddle.npz", "saddle.npz: P is not positive semidefinite"),
        ("check disc.json qp.npz", "qp.npz: there is no x"),
        ("check disc.json named.json", "format is 'qpbridge'"),
        ("compare qp.npz --repeats 0", "repeats must be"),
        ("compare qp.npz --route scales", "did you mean 'scale'"),
        ("compare qp.npz --config solver.toml -o solver.toml", "is an input"),
        ("compare nowhere", "nowhere: No such file"),
        ("compare . -o named.json", "is an input"),
    ],
)
def test_mistakes_get_one_line(capsys, command, words):
    assert main(command.split()) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert words in line


def test_the_installed_command():
    command = [Path(sysconfig.get_path("scripts"), "qpbridge"), "solve", "qp.npz"]
    assert "optimal" in subprocess.check_output(command, text=True)


def test_help_is_printed_in_any_code_page():
    command = [sys.executable, "-m", "qpbridge", "solve", "--via"]
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert "presolve" in subprocess.check_output(command, text=True, env=ascii_only)


def test_json_has_the_fields_of_a_solution(capsys):
    assert main(["solve", "disc.json", "--json"]) == 0
    found = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    fields = {name for name in qb.Solution.__slots__ if not name.startswith("_")}
    assert found.keys() == fields | {"format", "version"}
    assert [*found["x"], found["objective"], *found["z_cone"]] == pytest.approx(
        [3, 4, -37.5, 5, -3, -4]
    )
    assert found["names"]["x"] == ["east", "north"]


def test_json_has_the_conflict(capsys):
    assert main(["solve", "named.json", "--json"]) == 1
    found = json.loads(capsys.readouterr().out)
    assert [member["name"] for member in found["conflict"]["members"]] == ["budget", "a", "b"]
    assert found["certificate"]["z"] == pytest.approx([1])


@pytest.mark.parametrize("name", ["solve", "compare"])
def test_a_log_does_not_get_into_json(name):
    command = [sys.executable, "-m", "qpbridge", name, "qp.npz", "--json", "-v", "-b", "piqp"]
    assert json.loads(subprocess.check_output(command))["version"] == 1


@pytest.mark.parametrize("name", ["x.json", "x.csv", "x.npz", "x.mat", "x.json.gz"])
def test_what_solve_writes_check_reads(capsys, name):
    for file in ("disc.json", "qp.npz"):
        assert main(["solve", file, "--output", name]) == 0
        assert main(["check", file, name]) == 0
    assert main(["check", "disc.json", name]) == 1
    assert main(["solve", "named.json", "--output", name]) == 1
    assert main(["check", "named.json", name]) == 2
    assert "there is no x to check" in capsys.readouterr().err


def test_an_answer_that_a_spreadsheet_sorted_and_saved():
    Path("x.csv").write_text(
        "Value;Part;Index;Note\r\n4;x;1;north\r\n3;x;0;east\r\n;;;\r\n", "utf-16"
    )
    assert main(["check", "disc.json", "x.csv"]) == 0


@pytest.mark.parametrize(
    ("table", "code"),
    [
        ("part,index,name,value\nx,0,north,4\nx,1,east,3", 0),
        ("part,index,name,value\nx,0,north,3\nx,1,east,4", 1),
        ("sep=;\nValues of May\nname;value\nnorth;4,0\neast;3,00", 0),
        ("Name;Value\nNORTH;4\n'East;3", 0),
        ("part,index,name,value\nx,1,x[1],4\nx,0,,3", 0),
        ("part,index,name,value\nx,0,west,3\nx,1,north,4", 2),
        ("part,index,name,value\nx,0,north,3\nx,1,north,4", 2),
    ],
)
def test_an_answer_goes_by_its_names(table, code):
    Path("x.csv").write_text(table)
    assert main(["check", "disc.json", "x.csv"]) == code


@pytest.mark.parametrize(("values", "code"), [((2, 1), 0), ((1, 2), 1)])
def test_an_accent_that_is_stored_apart_is_still_an_accent(values, code):
    qb.write(qb.QP(np.eye(2), [-1, -2]).with_names(x=["x", "\u1e8b"]), "state.json")
    Path("x.csv").write_text("name,value\nx\u0307,{}\nx,{}".format(*values), "utf-8")
    assert main(["check", "state.json", "x.csv"]) == code


@pytest.mark.parametrize("name", ["x.json", "x.csv", "x.npz", "x.mat"])
def test_an_answer_to_the_same_problem_in_another_order(name):
    def stated(order):
        unit, names = np.eye(3)[:, order], np.array(["a b", "c[1]", "=d"])
        cones = [qb.Cone(unit[:1], e=1), qb.Cone(unit[1:], e=5)]
        problem = qb.SOCP(-np.array([1, 3, 4])[order], cones, unit[order], 3.5)
        return problem.with_names(x=names[order], G=names[order])

    qb.write(stated([2, 0, 1]), "one.json")
    qb.write(stated([0, 1, 2]), "other.lp")
    assert main(["solve", "one.json", "-o", name]) == 0
    assert main(["check", "other.lp", name]) == 0


def test_wildcards_that_the_shell_left(capsys):
    assert main(["compare", "[qi]*.npz", "-b", "nnls", "--json"]) == 0
    assert list(json.loads(capsys.readouterr().out)["problems"]) == ["infeasible", "qp"]
    Path("qp.npz").rename("qp[1].npz")
    assert main(["solve", "qp[1].npz"]) == main(["solve", "q*.npz"]) == 0
    with pytest.raises(SystemExit, match="2"):
        main(["solve", "*.npz"])
    assert "matches 3 files" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["two\nlines", 'a "b"\n"c", d', '5" pipe', "a\n\n#b", "a\r\nb"])
def test_a_name_with_line_breaks_or_quotes_comes_back_from_a_table(name):
    qb.write(qb.QP(np.eye(2), [-1, -2]).with_names(x=[name, "other"]), "odd.json")
    assert main(["solve", "odd.json", "-o", "x.csv"]) == 0
    assert main(["check", "odd.json", "x.csv"]) == 0


@pytest.mark.parametrize("words", ["solve qp.npz -v -o x.csv", "solve --via", "--help"])
def test_a_closed_pipe(words):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "qpbridge", *words.split()]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.stderr, done.returncode in (0, 141)) == (b"", True)
    assert Path("x.csv").exists() == ("-o" in words)


def test_ctrl_c_in_the_search_for_a_conflict_keeps_the_solution(monkeypatch):
    monkeypatch.setattr(qb, "conflict", Mock(side_effect=KeyboardInterrupt))
    assert main(["solve", "named.json", "-o", "x.json"]) == 130
    assert json.loads(Path("x.json").read_text())["status"] == "infeasible"


def test_results_are_printed_even_if_they_cannot_be_saved(capsys, monkeypatch):
    monkeypatch.setattr(os, "fsync", Mock(side_effect=OSError(28, "No space left on device")))
    assert main(["compare", "qp.npz", "-b", "nnls", "-o", "runs.csv"]) == 2
    printed = capsys.readouterr()
    assert "-2.25" in printed.out
    assert "runs.csv: No space left" in printed.err


def test_solutions_beside_the_problems_are_passed_over(capsys):
    Path("set").mkdir()
    main(["convert", "qp.npz", "set/qp.qps"])
    main(["solve", "qp.npz", "-o", "set/x.mat", "-o", "set/x.npz", "-o", "set/x.json.gz"])
    assert main(["compare", "set", "-b", "nnls"]) == 0


def test_convert():
    Path("a.mps").write_text(MPS)
    for source, target in pairwise(["a.mps", "b.json.gz", "c.mat", "d.npz", "e.QPS"]):
        assert main(["convert", source, target]) == 0
    assert_same_problem(qb.read("e.QPS"), MPS_PROBLEM)


def test_compare_ends_with_a_config(capsys):
    assert (
        main(["compare", "disc.json", "-b", "osqp,clarabel", "--tol", "1e-7", "--report", "r.html"])
        == 0
    )
    Path("best.toml").write_text(capsys.readouterr().out.split("\n\n")[-1])
    assert qb.Config.load("best.toml") == qb.Config("clarabel", tol=1e-7)
    assert "Performance profile" in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("command", ["solve", "explain", "check", "convert", "compare", "backends"])
def test_help(capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert "exit codes" in capsys.readouterr().out
