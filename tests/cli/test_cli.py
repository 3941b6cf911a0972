import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from qpbridge.cli.main import main


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("qp.npz", P=[[2, 1], [1, 2]], q=[-3, -3], G=[[1, 1]], h=[1], lb=[0, 0])
    np.savez("infeasible.npz", P=np.eye(2), q=[0, 0], G=[[1, 1]], h=[-1], lb=[0, 0])
    np.savez("saddle.npz", P=[[0, 1], [1, 0]], q=[0, 0])
    Path("solver.toml").write_text('backend = "clarabel"')


@pytest.mark.parametrize(
    ("command", "code", "words"),
    [
        ("solve qp.npz", 0, ["optimal", "active_set", "-2.25", "[0.5 0.5]"]),
        ("solve qp.npz --config solver.toml", 0, ["clarabel"]),
        ("solve qp.npz --config solver.toml -b osqp --tol 1e-6", 0, ["osqp"]),
        ("solve infeasible.npz", 1, ["infeasible"]),
        ("solve qp.npz --time-limit 0", 1, ["limit"]),
        ("explain qp.npz --backend osqp --via presolve", 0, ["bounds_to_rows:", "presolve:"]),
        ("compare qp.npz", 0, ["osqp", "clarabel", "quadprog", "active_set", "route", "-2.25"]),
        ("compare qp.npz infeasible.npz -b osqp,clarabel", 1, ["optimal", "infeasible"]),
        ("compare absent.npz saddle.npz qp.npz", 2, ["-2.25"]),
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
    ],
)
def test_mistakes_get_one_line(capsys, command, words):
    assert main(command.split()) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert words in line


def test_the_installed_command():
    command = [Path(sys.executable).with_name("qpbridge"), "solve", "qp.npz"]
    assert "optimal" in subprocess.check_output(command, text=True)
