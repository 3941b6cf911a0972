"""Replaying a loop, and a verdict that names a solver."""

import json
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest

import qpbridge as qb
from helpers import assert_same_problem
from qpbridge.cli.main import main
from qpbridge.comparing import charts, sequences, tables
from qpbridge.comparing.ranking import best_config, standings
from qpbridge.comparing.runs import Alone, Run
from qpbridge.comparing.steps import Steps, best_of
from qpbridge.comparing.verdict import verdict
from qpbridge.testing import planted
from qpbridge_adapters.osqp import OSQP

PROBLEM = qb.QP(np.eye(2), [0, 0], A=[1, 1], b=1, lb=0, ub=1)
STEPS = [{"b": 0.5}, {"b": 3.0}, {"b": 1.0, "q": [-1, 0]}]


def replayed(name, milliseconds, unsolved=(), deadline=None):
    statuses = tuple("limit" if k in unsolved else "optimal" for k in range(len(milliseconds)))
    steps = Steps(1e-3 * np.array(milliseconds, float), statuses, deadline)
    return Run("loop", name, (), "limit" if unsolved else "optimal", steps=steps)


@pytest.mark.parametrize("isolate", [False, True])
def test_each_step_has_its_time_and_its_status(isolate):
    comparison = qb.compare(PROBLEM, ["auto", "osqp"], steps=STEPS, deadline=1e-12, isolate=isolate)
    for run in pickle.loads(pickle.dumps(comparison)).runs:
        steps = run.steps
        assert steps.statuses == ("optimal", "infeasible", "optimal")
        assert (steps.missed, steps.unsolved, run.solved) == (3, 0, True)
        assert 0 < steps.median <= steps.p99 <= steps.worst == max(steps.seconds)
        assert run.solution.x == pytest.approx([1, 0])
    assert "99% ms" in str(comparison)
    assert "99% ms" in comparison._repr_html_()


def test_a_contender_is_set_up_once_a_replay(plug_in):
    class Counting(OSQP):
        count = 0

        def set_up(self, problem, request):
            Counting.count += 1
            return super().set_up(problem, request)

    plug_in(counting=Counting)
    qb.compare(PROBLEM, "counting", steps=[{"b": 0.1 * k} for k in range(1, 9)], repeats=2)
    assert Counting.count == 2


def test_a_generator_may_fill_one_array_again():
    def steps():
        b = np.zeros(1)
        for b[0] in (3.0, 1.0):
            yield {"b": b}

    assert qb.compare(PROBLEM, "auto", steps=steps()).runs[0].steps.statuses[0] == "infeasible"


def test_a_step_that_raises_or_runs_out_is_a_failure_and_the_replay_goes_on():
    steps = [{"P": -np.eye(2)}, {"b": 0.3, "time_limit": 0}, {}]
    [run] = qb.compare(PROBLEM, "piqp", steps=steps).runs
    assert run.steps.statuses == ("failed", "limit", "optimal")
    assert (run.status, run.solved) == ("failed", False)
    assert run.message.startswith("step 0 is failed")
    assert "step 1 is failed" in str(qb.compare(PROBLEM, "piqp", steps=[{}, steps[0]]))


def test_a_hopeless_replay_is_given_up():
    result = sequences.Replay(STEPS, None, patience=0.0)(PROBLEM, qb.Config())
    assert (result.steps.unsolved, np.isnan(result.steps.seconds).sum()) == (2, 2)
    assert "given up after 1 steps" in result.message


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"steps": [{}, {"b": [1, 2]}]}, r"steps\[1\]: b has 2 entries"),
        ({"steps": [{"tol": 1}]}, r"steps\[0\]: unknown QP argument"),
        ({"steps": [{"time_limit": -1}]}, r"steps\[0\]: time_limit must be"),
        ({"steps": [qb.LSQ([[1]], [1])]}, "of the kind LSQ"),
        ({"steps": []}, "no step"),
        ({"steps": {"b": 1}}, "must be a list"),
        ({"steps": STEPS, "deadline": 0}, "positive number of seconds"),
        ({"deadline": 1}, "goes with steps"),
        ({"steps": STEPS, "problem": [PROBLEM, PROBLEM]}, "one problem"),
    ],
)
def test_bad_input_names_its_cause(arguments, words):
    with pytest.raises(qb.Error, match=words):
        qb.compare(**{"problem": PROBLEM} | arguments)


@pytest.mark.parametrize("kind", ["qp", "lsq", "socp"])
def test_the_changes_between_two_problems_make_the_second(kind):
    first = planted(kind).problem
    others = [
        planted(kind, seed=1).problem,
        planted(kind, n=first.n + 1).problem,
        first.replace(G=None, A=None),
        first.replace(G=first.G[:2], h=np.inf, h_lower=None),
        first.replace(b=first.b + 1),
    ]
    with pytest.warns(UserWarning, match="step 1 has another number of variables"):
        changes = sequences.changes_of(first, others, lambda problem: problem)
    for other, each in zip(others, changes, strict=True):
        assert_same_problem(first.replace(**each), other)
    assert list(changes[-1]) == ["b"]


def test_the_command_replays_a_recorded_folder_and_does_not_add_to_it(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QPBRIDGE_RECORD", "loop")
    for step in STEPS:
        qb.solve(PROBLEM.replace(**step))
    files = ["-o", "runs.json", "-o", "runs.csv", "-o", "best.toml", "--report", "r.html"]
    assert (
        main(
            ["compare", "loop", "--sequence", "--deadline", "9s", "-b", "piqp,closed_form", *files]
        )
        == 0
    )
    assert "loop: 3 steps" in capsys.readouterr().out
    assert len(list((tmp_path / "loop").iterdir())) == 3
    ran, skipped = json.loads((tmp_path / "runs.json").read_text())["runs"]
    assert ran["step_statuses"] == ["optimal", "infeasible", "optimal"]
    assert (ran["step_worst"], ran["step_missed"]) == (max(ran["step_seconds"]), 0)
    assert (skipped["status"], skipped["step_worst"]) == ("skipped", None)
    assert (tmp_path / "best.toml").read_text() == 'backend = "piqp"\n'
    assert "time of a step by step" in (tmp_path / "r.html").read_text("utf-8")


def test_each_step_keeps_its_best_replay():
    first, second = (replayed("a", *each).steps for each in (([1, 5, 1], [2]), ([2, 3, 4], [0])))
    best = best_of([first, second])
    assert (list(1e3 * best.seconds), best.unsolved) == ([1, 3, 4], 0)


def test_the_fewest_failures_win_and_then_the_slow_steps_decide():
    runs = [
        replayed("auto", [1] * 95 + [8] * 5, deadline=0.01),
        replayed("osqp", [0.1] * 100, unsolved=[7], deadline=0.01),
        replayed("daqp", [0.1] * 98 + [11] * 2, deadline=0.01),
        replayed("piqp", [2] * 100, deadline=0.01),
        Run("loop", "highs", (), "failed"),
    ]
    ranked = standings(runs)
    assert [each.contender.backend for each in ranked] == ["piqp", "auto", "osqp", "daqp", "highs"]
    assert best_config(ranked, qb.Config()) == qb.Config("piqp")
    text = verdict(ranked)
    assert "auto, takes 4.0 times as long at the 99th percentile" in text
    assert "auto lost to piqp on 5 of 100 steps: step 99 (4.0 times as long)" in text


def runs_of(seconds):
    return [
        Run(
            f"p{k}",
            name,
            (),
            "optimal" if time else "limit",
            seconds=time,
            alone=Alone("optimal", time or 9.0),
        )
        for name, times in seconds.items()
        for k, time in enumerate(times)
    ]


def test_the_verdict_names_a_solver_and_where_auto_lost_to_it():
    seconds = {"auto": [1, 1, 1, 6], "active_set": [4, 4, 4, 2], "piqp": [8, 8, 8, 12]}
    assert verdict(standings(runs_of(seconds))) == (
        "The winner is auto, the default, so no config is needed. The best single backend is "
        "active_set, which takes 2.1 times as long. The best that is not built in is piqp, which "
        "takes 5.7 times as long. auto lost to active_set on 1 of 4 problems: p3 (3.0 times as "
        "long)."
    )


def test_medians_are_over_the_same_problems():
    seconds = {"piqp": [1, 2, 3], "daqp": [1, 5, None], "quadprog": [0.001, None, None]}
    table = tables.of_standings(standings(runs_of(seconds)), 3)
    columns = [table.header.index(name) for name in ("median ms", "alone ms")]
    medians = [[row[k] for k in columns] for row in table.rows]
    assert medians == [["2000.00"] * 2, ["5000.00"] * 2, ["", ""]]


def test_problems_by_backends_and_the_problem_of_a_skip():
    problems = {"flat": planted("qp").problem, "round": planted("socp").problem}
    text = str(qb.compare(problems, ["clarabel", "osqp", "piqp"], isolate=False, repeats=1))
    assert re.search(r"^round +\| +\*[\d.]+ \| +skipped \| +skipped$", text, re.M)
    assert "osqp, piqp skipped on round: cannot take second-order cones" in text


def test_many_contenders_stay_apart_and_fit_the_terminal():
    ranked = standings(runs_of({f"contender{k}": [k + 1, k + 2] for k in range(17)}))
    styles = re.findall(
        r'stroke="(#\w+)" stroke-width="[\d.]+" stroke-dasharray="(.*?)"', charts.legend(ranked)
    )
    markers = re.findall(r'class="mark" d="M38 6(.*?)" stroke="(#\w+)"', charts.legend(ranked))
    assert len(set(styles)) == len(set(markers)) == 17
    text = tables.of_problems(ranked, ["p0", "p1"]).side_by_side()
    assert max(map(len, text.splitlines())) <= 100
    assert len(set(re.findall(r"contender\d+", text))) == 17


def test_a_spike_shows_among_more_steps_than_the_chart_is_wide():
    flat = replayed("auto", [1.0] * 5000)
    spiked = replace(flat, steps=replayed("auto", [1.0] * 2500 + [900] + [1.0] * 2499).steps)
    [line] = re.findall(r'd="M([^"]*)h0"', charts.step_times(standings([spiked]), [0], 1100, 340))
    assert len({point.split()[1] for point in line.split("L")}) == 2
