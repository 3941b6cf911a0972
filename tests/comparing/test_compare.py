import json
import os
import platform
import signal
import subprocess
import sys
import time
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import pytest

import qpbridge as qb
from helpers import BACKENDS, assert_matches
from qpbridge.cli.main import main
from qpbridge.comparing.ranking import best_config, standings
from qpbridge.comparing.runs import Run
from qpbridge.comparing.verdict import verdict
from qpbridge.solving.config import as_toml
from qpbridge.testing import planted

CASE = planted("qp")

UNRULY = """
import itertools, os, pathlib
from qpbridge.extend import Adapter, Capabilities

class Hang(Adapter):
    capabilities = Capabilities()

    def solve(self, problem, request):
        pathlib.Path(__file__).with_name("pid").write_text(str(os.getpid()))
        sum(itertools.repeat(0))  # in C, with the GIL held

class Crash(Hang):
    def solve(self, problem, request):
        os.write(1, b"noise")
        os.abort()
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


def test_backends_that_are_missing_share_a_line(monkeypatch):
    for module in ("daqp", "quadprog", "scs"):
        monkeypatch.setitem(sys.modules, module, None)
    names = ["clarabel", "daqp", "quadprog", "scs"]
    fit, conic = (str(qb.compare(planted(kind).problem, names)) for kind in ("lsq", "socp"))
    assert 'quadprog, scs skipped: not installed; run: pip install "qpbridge[daqp,quadprog,' in fit
    assert "daqp, quadprog skipped: not installed, and takes no cones" in conic
    assert 'scs skipped: not installed; run: pip install "qpbridge[scs]"' in conic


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
    words = "compare a.json -b active_set,hang --time-limit 2 -o runs.json -o best.toml"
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
    # A problem that a contender has not solved counts with the slowest ratio on it.
    assert [s.slowdown**3 for s in ranked] == pytest.approx([20 * 1, 10 * 8, 1 * 8, 20 * 8])
    assert best_config(ranked, qb.Config(time_limit=10, tol=1e-6)) == qb.Config(
        ["osqp", "daqp"], tol=1e-6
    )
    timed_out = [run if run.status == "optimal" else replace(run, status="limit") for run in runs]
    assert best_config(standings(timed_out), qb.Config()) == qb.Config("osqp")


def osqp_at(accuracy):
    return qb.Config("osqp", options={"osqp": {"eps_abs": accuracy, "eps_rel": accuracy}})


@pytest.mark.parametrize("isolate", [False, True])
def test_two_configs_of_one_solver_differ_alone_and_agree_through_qpbridge(isolate):
    contenders = {"loose": osqp_at(1e-2), "tight": osqp_at(1e-9), "other": "piqp"}
    comparison = qb.compare(CASE.problem, contenders, isolate=isolate, repeats=1)
    loose, tight, _ = comparison.runs
    assert list(comparison.solutions) == list(contenders)
    assert (loose.backend, loose.name, loose.alone.status) == ("osqp", "loose", "optimal")
    assert tight.alone.error < 1e-7 < 1e-5 < loose.alone.error
    for solution in comparison.solutions.values():
        assert_matches(CASE, solution)
    assert comparison.best in (osqp_at(1e-2), osqp_at(1e-9), qb.Config("piqp"))
    assert comparison.versions["osqp"] == version("osqp")
    assert "\nThe winner is" in str(comparison)


def test_a_solver_alone_is_asked_for_tol_and_qoco_keeps_its_own_status():
    problems = {"feasible": CASE.problem, "not": planted("qp", status="infeasible").problem}
    runs = qb.compare(problems, ["clarabel", "qoco"], isolate=False, repeats=1).runs
    assert runs[0].solution.attempts[0].accuracy == 1e-3
    assert runs[0].alone.error < 1e-6
    assert [run.status for run in runs[2:]] == ["infeasible"] * 2
    assert [run.alone.status == "infeasible" for run in runs[2:]] == [True, False]


def test_the_default_takes_part():
    comparison = qb.compare(qb.QP(1, -1), repeats=1)
    assert [run.backend for run in comparison.runs] == ["auto", *qb.backends().names]


@pytest.mark.parametrize(
    ("seconds", "best", "words"),
    [(0.9, "auto", "winner is auto"), (1.1, "auto", "within noise"), (2.0, "osqp", "2.0 times")],
)
def test_a_config_is_recommended_only_if_it_beats_the_default(seconds, best, words):
    solution = qb.solve(qb.QP(1, -1))
    ranked = standings(
        [
            Run("p", "auto", (), "optimal", seconds=seconds, solution=solution),
            Run("p", "osqp", (), "optimal", seconds=1.0),
        ]
    )
    assert best_config(ranked, qb.Config()) == qb.Config(best)
    assert words in verdict(ranked)


@pytest.mark.parametrize("words", ["loose.toml tight.toml", "-b loose.toml,tight.toml"])
def test_config_files_are_contenders_on_the_command_line(words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    qb.write(CASE.problem, "a.json")
    for name, accuracy in (("loose", 1e-2), ("tight", 1e-9)):
        Path(f"{name}.toml").write_text(as_toml(osqp_at(accuracy)))
    assert main(["compare", "a.json", *words.split(), "--json", "--repeats", "1"]) == 0
    saved = json.loads(capsys.readouterr().out)
    assert [run["name"] for run in saved["runs"]] == ["loose", "tight"]
    assert saved["runs"][0]["alone_error"] > 1e3 * saved["runs"][1]["alone_error"]
    assert platform.python_version() in saved["machine"]
    assert main(["compare", "a.json", *words.split(), "-o", "tight.toml"]) == 2
