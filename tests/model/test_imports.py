"""expressions.py and the modules it imports last need each other, whichever is loaded first."""

import pickle
import pkgutil
import subprocess
import sys

import pytest

import qpbridge as qb
import qpbridge.model

MODULES = [module.name for module in pkgutil.iter_modules(qpbridge.model.__path__)]
OPERATORS = """
import numpy as np
for e in (x * x, x @ x, x / 2, x**4, abs(x), x.max(), np.maximum(x, 0), np.sum(x**2 + abs(x))):
    assert "expression" in repr(e)
    e <= 1
assert type(np.array([x[0], x[1]]) <= 1).__name__ == "Constraint"
"""


def run(program, data=b""):
    done = subprocess.run([sys.executable, "-c", program], input=data, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize("name", MODULES)
def test_any_module_can_be_imported_first(name):
    start = f"import qpbridge.model.{name}, qpbridge as qb\nx = qb.Model().variable('x', 2)"
    run(start + OPERATORS)


def test_a_model_can_be_unpickled_before_any_import():
    model = qb.Model()
    x = model.variable("x", 2)
    model.minimize(qb.sum_squares(x - 3))
    start = "import pickle, sys\nmodel, x = pickle.load(sys.stdin.buffer)"
    solve = "assert np.allclose(model.solve()[x], 3)"
    run(start + OPERATORS + solve, pickle.dumps((model, x)))
