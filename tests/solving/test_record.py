"""The `record` setting."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import qpbridge as qb
from helpers import assert_same_problem
from qpbridge.compat import matlab, qpsolvers, scipy
from qpbridge.formats import recording
from qpbridge.testing import planted

PROBLEM = qb.QP(np.eye(2), [1, 2], lb=-5)


def recorded(folder):
    return [qb.read(file) for file in sorted(folder.iterdir())]


def first_costs(folder):
    return [problem.q[0] for problem in recorded(folder)]


@pytest.mark.parametrize("kind", ["qp", "lsq", "socp"])
def test_a_problem_comes_back_whole(kind, tmp_path):
    problem = planted(kind).problem
    assert qb.solve(problem, record=tmp_path / "a/b").status == "optimal"
    [found] = recorded(tmp_path / "a/b")
    assert_same_problem(found, problem, storage=True)


def test_steps_sort_in_order_and_a_later_program_goes_on(tmp_path):
    prepared = qb.prepare(PROBLEM, record=tmp_path)
    assert recorded(tmp_path) == []
    for k in range(12):
        prepared.solve(q=np.array([k, 0.0]))
    recording._folders.clear()
    qb.solve(PROBLEM.replace(q=[12, 0]), record=tmp_path)
    assert first_costs(tmp_path) == list(range(13))


def test_a_prepared_problem_keeps_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prepared = qb.prepare(PROBLEM, record="steps")
    monkeypatch.chdir(tmp_path.parent)
    prepared.solve()
    assert len(recorded(tmp_path / "steps")) == 1


def test_a_batch_saves_each_sound_item_once(tmp_path):
    q = [[0, 0], [np.nan, 0], [1, 0], [2, 0]]
    for backend in ("auto", "osqp"):
        qb.solve_batch(PROBLEM, backend, q=q, record=tmp_path / backend)
        assert first_costs(tmp_path / backend) == [0, 1, 2]


def test_a_model_saves_each_step(tmp_path):
    model = qb.Model()
    x, target = model.variable("x", ub=2), model.parameter("target", 0.0)
    model.minimize(qb.sum_squares(x - target))
    for value in (1.0, 3.0):
        model.solve(parameters={"target": value}, record=tmp_path)
    assert [qb.solve(problem).x[0] for problem in recorded(tmp_path)] == pytest.approx([1, 2])


@pytest.mark.parametrize("source", ["QPBRIDGE_RECORD", "QPBRIDGE_CONFIG"])
def test_the_drop_ins_record_through_the_environment(source, tmp_path, monkeypatch):
    cp = pytest.importorskip("cvxpy")
    from qpbridge.compat.cvxpy import QPBridge

    monkeypatch.chdir(tmp_path)
    (tmp_path / "solver.toml").write_text('record = "steps"')
    monkeypatch.setenv(source, "steps" if source == "QPBRIDGE_RECORD" else "solver.toml")
    qpsolvers.solve_qp(np.eye(2), np.ones(2), solver="daqp")
    scipy.nnls(np.eye(2), np.ones(2))
    matlab.quadprog(np.eye(2), np.ones(2))
    cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(2) - 1))).solve(solver=QPBridge())
    qb.solve(PROBLEM, record=None)
    assert len(recorded(tmp_path / "steps")) == 4


def test_our_own_auxiliary_problems_are_not_saved(tmp_path):
    problem = qb.QP(None, [1, 1], G=[[1, 2]], h=-1, lb=0)
    with qb.use(record=tmp_path):
        assert qb.solve(problem, "daqp").status == "infeasible"
        assert qb.conflict(problem)
        assert not qb.check(problem, [0, 0])
        qb.compare(problem, ["piqp"])
    assert len(recorded(tmp_path)) == 1


def test_processes_and_threads_share_a_folder(tmp_path):
    code = (
        "import sys, qpbridge as qb\n"
        "for k in range(150): qb.solve(qb.QP([[1]], [int(sys.argv[1]) + k]), record=sys.argv[2])"
    )
    workers = [subprocess.Popen([sys.executable, "-c", code, k, tmp_path]) for k in ("0", "1000")]
    with ThreadPoolExecutor(3) as pool:
        problems = (qb.QP([[1]], [2000 + k]) for k in range(150))
        list(pool.map(lambda problem: qb.solve(problem, record=tmp_path), problems))
    assert [worker.wait() for worker in workers] == [0, 0]
    costs = np.array(first_costs(tmp_path))
    assert sorted(costs) == [first + k for first in (0, 1000, 2000) for k in range(150)]
    assert list(costs[costs < 1000]) == list(range(150))


@pytest.mark.parametrize(("limit", "value"), [("MOST_FILES", 3), ("MOST_BYTES", None)])
def test_a_full_folder_warns_once_and_works_again_once_emptied(limit, value, tmp_path, monkeypatch):
    qb.solve(PROBLEM, record=tmp_path)
    monkeypatch.setattr(recording, limit, value or 3.5 * next(tmp_path.iterdir()).stat().st_size)
    with pytest.warns(UserWarning, match="recording to .* has stopped: it takes at most") as caught:
        statuses = {qb.solve(PROBLEM, record=tmp_path).status for _ in range(6)}
    assert (statuses, len(caught), len(recorded(tmp_path))) == ({"optimal"}, 1, 3)
    for file in tmp_path.iterdir():
        file.unlink()
    qb.solve(PROBLEM, record=tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["000001.npz"]


def test_a_folder_that_cannot_be_written_fails_no_solve(tmp_path, capsys):
    (tmp_path / "file").write_text("kept")
    with warnings.catch_warnings(action="error"):
        statuses = {qb.solve(PROBLEM, record=tmp_path / "file").status for _ in range(3)}
    assert statuses == {"optimal"}
    assert capsys.readouterr().err.count("has stopped") == 1
    assert (tmp_path / "file").read_text() == "kept"


@pytest.mark.parametrize("value", [True, 3, ["a"], "a\0b"])
def test_it_takes_a_path(value):
    with pytest.raises(qb.ConfigError, match="record must be the path of a folder"):
        qb.solve(PROBLEM, record=value)
