import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest

import qpbridge as qb
from helpers import BACKENDS, assert_matches
from qpbridge.comparing.ranking import best_config, standings
from qpbridge.comparing.runs import Run
from qpbridge.testing import planted

CASE = planted("qp")

UNRULY = """
import ctypes, itertools, os, pathlib
from qpbridge.extend import Adapter, Capabilities

class Hang(Adapter):
    capabilities = Capabilities()

    def solve(self, problem, request):
        pathlib.Path(__file__).with_name("pid").write_text(str(os.getpid()))
        sum(itertools.repeat(0))  # in C, with the GIL held

class Crash(Hang):
    def solve(self, problem, request):
        os.write(1, b"noise")
        ctypes.string_at(0)
"""


@pytest.fixture
def unruly(plug_in, tmp_path):
    """Two backends that a worker process finds too."""
    plug_in(hang=None, crash=None)
    source = UNRULY + "\nhang, crash = Hang, Crash\n"
    (tmp_path / "site/qpbridge_adapters_of_a_test.py").write_text(source)
    del sys.modules["qpbridge_adapters_of_a_test"]
    return tmp_path / "site"


def test_each_backend_gets_a_row():
    comparison = qb.compare(CASE.problem, BACKENDS)
    assert list(comparison.solutions) == BACKENDS
    for name, solution in comparison.solutions.items():
        assert solution.backend == name
        assert_matches(CASE, solution)
    assert str(comparison).count(f"{CASE.objective:.10g}") == len(BACKENDS)


def test_a_backend_that_cannot_run_is_a_row_with_the_reason():
    comparison = qb.compare(planted("socp").problem, ["osqp", "clarabel"])
    assert list(comparison.solutions) == ["clarabel"]
    assert "cannot take second-order cones" in comparison.skipped["osqp"]
    [row] = [line for line in str(comparison).splitlines() if line.startswith("osqp")]
    assert "skipped" in row


def test_routes_and_repeats():
    case, routes = planted("lsq"), ["normal_equations", ["scale", "residual_slack"]]
    comparison = qb.compare(case.problem, backend="osqp", routes=routes, repeats=2)
    assert list(comparison.solutions) == [
        "osqp via normal_equations",
        "osqp via scale+residual_slack",
    ]
    for run in comparison.runs:
        assert set(run.via) <= set(run.route)
        assert run.repeats == 2
        assert_matches(case, run.solution)


def test_files_folders_and_problems(tmp_path, capsys):
    (tmp_path / "more").mkdir()
    for name in ("step10.mps.gz", "step2.JSON", "more/step2.npz"):
        qb.write(CASE.problem, tmp_path / name)
    (tmp_path / "broken.cbf").write_text("VER")
    (tmp_path / "notes.txt").write_text("")
    given = [tmp_path, str(tmp_path / "more/step2.npz"), CASE.problem]
    for _ in range(2):  # the second time, earlier results lie among the problems
        comparison = qb.compare(given, "piqp", progress=True, output=tmp_path / "runs.json")
    names = [str(tmp_path / "step2.JSON"), "step10", given[1], "problems[4]"]
    assert list(comparison.solutions) == [f"{name}/piqp" for name in names]
    assert [run.objective for run in comparison.runs] == pytest.approx([CASE.objective] * 4)
    assert list(comparison.unreadable) == ["broken"]
    assert "5/5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"backends": ["osqpp"]}, qb.ConfigError, "did you mean 'osqp'"),
        (
            {"backends": "osqp", "options": {"osqp": {"rhoo": 1}}, "isolate": True},
            qb.ConfigError,
            "'rho'",
        ),
        ({"problem": []}, qb.ProblemError, "no problem"),
        ({"problem": [1]}, qb.ProblemError, "expected an LSQ"),
        ({"problem": "absent.mps"}, qb.FormatError, "No such file"),
        ({"output": "runs.xlsx"}, qb.FormatError, "must end in"),
    ],
)
def test_mistakes(arguments, error, message):
    with pytest.raises(error, match=message):
        qb.compare(**{"problem": CASE.problem} | arguments)


def test_a_hang_or_a_crash_costs_one_row(unruly):
    comparison = qb.compare(qb.QP(1, -1), ["hang", "crash", "active_set"], time_limit=0.2)
    assert [run.status for run in comparison.runs] == ["limit", "failed", "optimal"]
    assert "by force" in comparison.runs[0].message
    assert "crashed" in comparison.runs[1].message
    assert comparison.best == qb.Config("active_set")


@pytest.mark.parametrize(
    ("statement", "text"),
    [
        ("print('site ready', flush=True)", "site ready\n"),
        ("print('buffered')", "buffered\n"),
        ("import os; os.write(1, b'no end of line')", "no end of line"),
        ("print('.' * 200_000, flush=True)", "." * 200_000 + "\n"),  # more than a pipe holds
    ],
    ids=["flushed", "buffered", "unterminated", "long"],
)
def test_what_a_worker_prints_at_start_up_goes_to_stderr(
    statement, text, tmp_path, monkeypatch, capfd
):
    (tmp_path / "sitecustomize.py").write_text(statement)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    [run] = qb.compare(qb.QP(1, -1), "active_set", isolate=True, repeats=2).runs
    assert (run.status, run.objective) == ("optimal", -0.5)
    out, err = capfd.readouterr()
    assert (out, err.replace("\r", "")) == ("", text)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_ended(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return state.strip()[:1] in ("", "Z")


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_finished_rows_survive_an_interruption_and_no_process_does(unruly, tmp_path, name):
    qb.write(qb.QP(1, -1), tmp_path / "a.json")
    start = "import signal, runpy; signal.signal(2, signal.default_int_handler); "
    start += "runpy.run_module('qpbridge')"
    words = "compare a.json -b active_set,hang --time-limit 4 -o runs.json -o best.toml"
    environment = os.environ | {"PYTHONPATH": str(unruly)}
    with subprocess.Popen(
        [sys.executable, "-c", start, *words.split()], cwd=tmp_path, env=environment
    ) as process:
        wait_for(lambda: (unruly / "pid").exists() and (tmp_path / "runs.json").exists())
        process.send_signal(getattr(signal, name))
        assert process.wait() == (-9 if name == "SIGKILL" else 130)
    saved = json.loads((tmp_path / "runs.json").read_text())
    assert (saved["complete"], saved["runs"][0]["objective"]) == (False, -0.5)
    assert not (tmp_path / "best.toml").exists()
    wait_for(lambda: has_ended(Path(unruly / "pid").read_text()))


def test_the_best_solves_most_then_is_fastest_and_falls_back_where_it_failed():
    seconds = {
        "piqp": [1, 8, None],
        "osqp": [2, 1, None],
        "nnls": [0.1, None, None],
        "daqp": [None, None, 9],
    }
    runs = [
        Run(f"p{k}", name, (), "optimal" if time else "failed", seconds=time or 10)
        for name, times in seconds.items()
        for k, time in enumerate(times)
    ]
    ranked = standings(runs)
    assert [s.contender.backend for s in ranked] == ["osqp", "piqp", "nnls", "daqp"]
    assert [s.slowdown for s in ranked] == pytest.approx([20**0.5, 80**0.5, 1, 1])
    assert best_config(ranked, qb.Config(time_limit=10, tol=1e-6)) == qb.Config(
        ["osqp", "daqp"], tol=1e-6
    )
    timed_out = [run if run.status == "optimal" else replace(run, status="limit") for run in runs]
    assert best_config(standings(timed_out), qb.Config()) == qb.Config("osqp")
