"""Imports point down the layers and form no cycle, and what is private stays in its package."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter

import pytest

import qpbridge
from helpers import ROOT

PACKAGE = ROOT / "src/qpbridge"
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"compat", "comparing", "sklearn", "torch"},
    {"testing", "extend", "control", "model"},
    {"analysis"},
    {"solving"},
    {"formats"},
    {"planning"},
    {"passes"},
    {"verify"},
    {"problem"},
    {"size_rules"},
    {"kernels", "support"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
SOLVERS = {"clarabel", "daqp", "highspy", "osqp", "piqp", "proxsuite", "quadprog"}
SOLVERS |= {"ecos", "qoco", "qpbridge_adapters", "scs"}


def imports(path, late=True):
    """The late import is the last statement of expressions.py: the modules its operators call."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    if not late and path == PACKAGE / "model/expressions.py":
        assert tree.body.pop().module == "qpbridge.model"
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", sorted(DEPTH))
def test_imports_point_down(layer):
    files = [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert files
    for path in files:
        for top, *rest in imports(path):
            assert top not in SOLVERS, path
            target = rest[0] if rest and rest[0] in DEPTH else "__init__"
            assert top != "qpbridge" or target == layer or DEPTH[target] > DEPTH[layer], path


def modules():
    for root in (PACKAGE, ROOT / "adapters/qpbridge_adapters"):
        for path in root.rglob("*.py"):
            parts = path.relative_to(root.parent).with_suffix("").parts
            yield tuple(part for part in parts if part != "__init__"), path


def test_no_imports_form_a_cycle():
    """Those for type checkers and those inside functions count too. One late import does not."""
    known = dict(modules())

    def module_of(parts):
        return next((tuple(parts[:k]) for k in (5, 4, 3, 2, 1) if tuple(parts[:k]) in known), None)

    graph = {
        name: set(map(module_of, imports(path, late=False))) - {name}
        for name, path in known.items()
    }
    assert ("qpbridge", "problem", "base") in graph["qpbridge", "problem", "lsq"]
    TopologicalSorter(graph).prepare()


def test_the_model_package_holds_only_its_docstring():
    tree = ast.parse((PACKAGE / "model/__init__.py").read_text(encoding="utf-8"))
    assert ast.get_docstring(tree)
    assert len(tree.body) == 1


def test_no_underscore_name_is_used_across_packages():
    defined, used = defaultdict(set), defaultdict(set)
    for name, path in modules():
        package = name[1] if name[0] == "qpbridge" and len(name) > 1 else name[0]
        for parts in imports(path):
            used[package] |= set(parts) if parts[0] == "qpbridge" else set()
        defined[package] |= set(name)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.FunctionDef(name=word) | ast.ClassDef(name=word):
                    defined[package].add(word)
                case ast.Name(id=word, ctx=ast.Store()) | ast.Attribute(attr=word, ctx=ast.Store()):
                    defined[package].add(word)
                case ast.Attribute(attr=word) | ast.keyword(arg=str(word)):
                    used[package].add(word)
    ours = set().union(*defined.values()) - {"_asdict", "_fields", "_replace"}  # a named tuple's
    private = {word for word in ours if word.startswith("_") and not word.startswith("__")}
    assert "_labels" in private & used["problem"]
    foreign = {
        package: sorted(words & private - defined[package]) for package, words in used.items()
    }
    assert {package: words for package, words in foreign.items() if words} == {}


def test_every_module_has_a_layer():
    assert {path.stem for path in PACKAGE.iterdir()} - {"__pycache__", "py"} == set(DEPTH)


def test_every_public_name_is_there():
    assert [name for name in qpbridge.__all__ if not hasattr(qpbridge, name)] == []
    assert not hasattr(qpbridge, "nothing")


def test_nothing_that_users_run_needs_what_scipy_1_11_lacks():
    """conftest.py lends the tests these constructors there."""
    files = [path for top in ("src", "adapters", "examples") for path in (ROOT / top).rglob("*.py")]
    for path in [*files, ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        assert not re.search(r"\.(eye|diags|block|random)_array", path.read_text("utf-8")), path
