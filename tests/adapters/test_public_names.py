"""The adapters of outside solvers use only what a third party's adapter could."""

import ast

import pytest

import qpbridge
import qpbridge.extend
from helpers import ROOT

FOLDER = ROOT / "adapters/qpbridge_adapters"
BUILT_IN = {"active_set", "closed_form", "nnls", "projected_cg"}
OUTSIDE = sorted({path.stem for path in FOLDER.glob("*.py")} - BUILT_IN)
PUBLIC = {"qpbridge": qpbridge.__all__, "qpbridge.extend": qpbridge.extend.__all__}

# What they know of their solvers, which is held to public names too.
SHARED = "qpbridge_adapters._solvers"

# A named tuple's own method, which docs/extending.md names for `Traits`.
DOCUMENTED = {"_replace"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in DOCUMENTED


def private_uses(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):  # whose attributes would escape this test
            yield from (alias.name for alias in node.names if alias.name.startswith("qpbridge"))
        elif isinstance(node, ast.ImportFrom):
            if node.level or (node.module.startswith("qpbridge") and node.module != SHARED):
                allowed = PUBLIC.get(node.module, ())
                yield from (alias.name for alias in node.names if alias.name not in allowed)
        elif isinstance(node, ast.Attribute):
            if is_private(node.attr) and ast.unparse(node.value) != "self":
                yield node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "setattr"):
            name = node.args[1]
            if isinstance(name, ast.Constant) and is_private(name.value):
                yield name.value


@pytest.mark.parametrize("name", OUTSIDE)
def test_only_public_names(name):
    assert list(private_uses((FOLDER / f"{name}.py").read_text(encoding="utf-8"))) == []


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("from qpbridge.problem.matrices import stack", ["stack"]),
        ("from qpbridge import QP, planning", ["planning"]),
        ("from qpbridge_adapters._definite import factor", ["factor"]),
        ("from ._definite import factor", ["factor"]),
        ("import qpbridge.problem", ["qpbridge.problem"]),
        ("self._solver = self.problem._sizes", ["_sizes"]),
        ("getattr(problem, '_sizes')", ["_sizes"]),
    ],
)
def test_private_uses_are_found(source, found):
    assert list(private_uses(source)) == found
