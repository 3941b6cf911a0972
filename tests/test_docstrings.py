"""Each public name is in the API reference, says what it takes and gives, and shows a call."""

import doctest
import inspect
import pkgutil
import re
import subprocess
import sys

import pytest

import qpbridge as qb
from qpbridge import extend, testing
from stage_site import INTERNAL, LISTED, REFERENCE, row_of

# tests/test_torch.py runs the examples of qpbridge.torch.
NAMES = [name for name in LISTED if not name.startswith("qpbridge.torch")]
# These have no name of their own, and their examples stand with the calls that return them.
RESULTS = ("Attempt", "ModelSolution", "ModelConflict", "ModelRelaxation")
# These change the whole process.
APART = ("install", "register")


def test_the_reference_has_every_public_name():
    for module in (qb, qb.control, qb.passes, extend, testing):
        for name in module.__all__:
            assert re.search(rf"[.`]{name}[`(.\n]", REFERENCE), name


def test_its_tables_have_the_true_calls_and_summaries():
    assert [row for row in map(row_of, NAMES) if row not in REFERENCE] == []


@pytest.mark.parametrize("name", NAMES)
def test_parameters_and_results_are_described(name):
    item = pkgutil.resolve_name(name)
    text = inspect.getdoc(item)
    described = set(re.findall(r"^    \**(\w+)(?: \(.*\))?: ", text, re.M))
    if inspect.isroutine(item) or "Args:" in text:
        assert set(inspect.signature(item).parameters) <= described
    if inspect.isfunction(item) and inspect.signature(item).return_annotation is not None:
        assert "Returns:" in text or "Yields:" in text
    if inspect.isclass(item) and name.count(".") == 1:
        members = {k: v for k, v in vars(item).items() if inspect.isroutine(v) and k[0] != "_"}
        assert {key for key, member in members.items() if not inspect.getdoc(member)} <= {*INTERNAL}


@pytest.mark.parametrize("name", [name for name in NAMES if not name.endswith(RESULTS + APART)])
def test_the_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), []
    found = doctest.DocTestFinder().find(pkgutil.resolve_name(name), name, module=False, globs={})
    assert next(test for test in found if test.name == name).examples
    for test in found:
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)


@pytest.mark.parametrize("name", [name for name in NAMES if name.endswith(APART)])
def test_the_examples_that_change_the_process(name, tmp_path):
    text = inspect.getdoc(pkgutil.resolve_name(name))
    assert ">>>" in text
    (tmp_path / "example.txt").write_text(text, "utf-8")
    subprocess.run([sys.executable, "-m", "doctest", "example.txt"], cwd=tmp_path, check=True)
