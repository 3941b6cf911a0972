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
from stage_site import LISTED, REFERENCE, ROOT, row_of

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


def undescribed(kind):
    """Return the plain names that have no docstring, and no entry in that of a class."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("qpbridge")]
    names, described = set(), set()
    for base in ours:
        names |= {*vars(base), *inspect.get_annotations(base)}
        described |= set(re.findall(r"^    (\w+)(?: \(.*\))?: ", inspect.getdoc(base) or "", re.M))
    for base in kind.__mro__:  # another library's base class dictates some names
        for name, member in vars(base).items():
            has_text = inspect.isroutine(member) or isinstance(member, property)
            if base not in ours or (has_text and member.__doc__):
                described.add(name)
    return {name for name in names - described if name[0] != "_"}


@pytest.mark.parametrize("name", NAMES)
def test_every_member_of_a_class_is_described(name):
    item = pkgutil.resolve_name(name)
    assert not inspect.isclass(item) or undescribed(item) == set()


def test_a_member_without_a_description_is_found():
    members = {"__module__": "qpbridge", "helper": lambda self: None, "flag": True}
    assert undescribed(type("Leaky", (qb.QP,), members)) == {"helper", "flag"}


def test_the_site_hides_only_underscore_names():
    assert 'filters: ["!^_"]\n' in (ROOT / "mkdocs.yml").read_text("utf-8")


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
