"""Imports point down the list of layers, and only adapters import a solver."""

import ast

import pytest

import qpbridge
from helpers import ROOT

PACKAGE = ROOT / "src/qpbridge"
LAYERS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"compat", "comparing", "torch"},
    {"formats", "testing", "extend", "control", "model"},
    {"analysis"},
    {"solving"},
    {"planning"},
    {"passes"},
    {"verify"},
    {"problem"},
    {"_progress"},
    {"kernels", "_files", "_tables", "_text"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
SOLVERS = {"clarabel", "daqp", "highspy", "osqp", "piqp", "proxsuite", "quadprog"}
SOLVERS |= {"qpbridge_adapters"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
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


def test_every_module_has_a_layer():
    assert {path.stem for path in PACKAGE.iterdir()} - {"__pycache__", "py"} == set(DEPTH)


def test_every_public_name_is_there():
    assert [name for name in qpbridge.__all__ if not hasattr(qpbridge, name)] == []
    assert not hasattr(qpbridge, "nothing")
