"""Programs for the first release still run, and what it saved still opens."""

import inspect
import json
import pickle
import re
import warnings

import pytest

import qpbridge as qb
from helpers import ROOT
from qpbridge.cli.main import main

RELEASED = ROOT / "tests/data/released"
PROGRAMS = dict(
    re.findall(
        r"^=== (\S+)\n(.*?)(?=^=== |\Z)", (RELEASED / "code.txt").read_text("utf-8"), re.S | re.M
    )
)


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_code_of_its_manual(name, tmp_path, monkeypatch, capsys):
    """A line `print(...)  # text` still prints that text."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in PROGRAMS[name].split("--- block\n"):
        exec(block, names)
        printed = capsys.readouterr().out
        for expected in re.findall(r"^print\(.*\)  # (.*)$", block, re.M):
            assert expected in printed


@pytest.mark.parametrize("line", (RELEASED / "signatures.txt").read_text("utf-8").splitlines())
def test_its_signatures_have_only_gained_optional_arguments(line):
    names = {}
    exec(f"def {line}: pass", names)
    name = line.partition("(")[0]
    old, new = (inspect.signature(f).parameters for f in (names[name], getattr(qb, name)))
    assert [p.replace(annotation=p.empty) for k, p in new.items() if k in old] == [*old.values()]
    positional = [k for k, p in old.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert list(new)[: len(positional)] == positional
    assert all(p.default is not p.empty for k, p in new.items() if k not in old)


@pytest.mark.parametrize("name", ["plan.mps", "plan.cbf", "plan.json.gz"])
def test_its_problem_files_and_its_config(name):
    solution = qb.solve(qb.read(RELEASED / name), config=RELEASED / "best.toml")
    assert [*solution.x, solution.objective] == pytest.approx([2, 2, -10])
    assert (solution.backend, qb.Config.load(RELEASED / "best.toml").tol) == ("osqp", 1e-7)


@pytest.mark.parametrize("extension", ["json", "csv", "npz", "mat"])
def test_its_answers(extension):
    assert main(["check", str(RELEASED / "plan.mps"), str(RELEASED / f"answer.{extension}")]) == 0


def test_results_still_have_all_that_its_files_had(tmp_path, monkeypatch):
    def keys(value):
        if isinstance(value, dict):
            return {(key, *rest) for key, item in value.items() for rest in keys(item)}
        return set().union({()}, *map(keys, value)) if isinstance(value, list) else {()}

    monkeypatch.chdir(tmp_path)
    plan = str(RELEASED / "plan.mps")
    assert main(["solve", plan, "-o", "answer.json"]) == 0
    assert (
        main(["compare", plan, "-b", "osqp", "-o", "comparison.json", "-o", "comparison.csv"]) == 0
    )
    for name in ("answer.json", "comparison.json"):
        old, new = (json.loads((folder / name).read_text()) for folder in (RELEASED, tmp_path))
        assert keys(old) <= keys(new)
    old, new = ((f / "comparison.csv").read_text().splitlines()[0] for f in (RELEASED, tmp_path))
    assert new.startswith(old)


@pytest.mark.parametrize("backend", ["auto", "clarabel"])
@pytest.mark.parametrize("kind", ["qp", "lsq", "socp", "infeasible"])
def test_its_pickled_problems_solutions_and_prepared_problems(kind, backend):
    problem, solution, prepared = pickle.loads((RELEASED / "objects.pickle").read_bytes())[
        kind, backend
    ]
    for found in (solution, prepared.solve(), qb.solve(problem, backend, warm_start=solution)):
        assert found.status == found.attempts[-1].status
        if kind == "infeasible":
            assert found.certificate.z == pytest.approx([1])
        else:
            assert found.x == pytest.approx([0, 1], abs=1e-9)
    assert "2 variables" in str(problem.traits)


@pytest.mark.parametrize("release", ["second", "third"])
def test_the_pickled_models_results_plans_and_comparisons_of_later_releases(release):
    with warnings.catch_warnings(action="ignore"):  # scikit-learn's, of another version
        saved = pickle.loads((RELEASED / f"objects_of_{release}.pickle").read_bytes())
    model, problem = saved["model"], saved["problem"]
    for x in (
        *(saved["result"]["x"], model.solve()["x"], saved["solution"].x, saved["cone_solution"].x),
        *(qb.solve(problem, config=saved["config"]).x, qb.solve(saved["cones"]).x),
        *(saved["prepared"].solve().x, saved["batch"].x[0], saved["batch"][0].x),
    ):
        assert x == pytest.approx([0, 1], abs=1e-8)
    assert model.solve(parameters={"t": 2})["x"] == pytest.approx([0, 2])
    assert saved["result"].dual("budget") == pytest.approx(4)
    assert saved["batch"][1].status == "optimal"
    assert saved["report"].ok
    assert len(saved["conflict"]) == 3
    assert sum(saved["relaxation"].moves.values()) == pytest.approx(1)
    assert "clarabel" in str(saved["plan"])
    assert "piqp" in str(saved["comparison"])
    if release == "third":
        assert saved["estimator"].predict([[3, 5]]) == pytest.approx([5])
