"""The wrappers of other libraries' operators. Each program has a process of its own."""

import os
import subprocess
import sys

import pytest

START = """
import pickle, warnings, numpy as np, scipy.sparse as sp, qpbridge as qb
def kind(value): print(type(value).__name__)
"""
MODEL = "x = qb.Model().variable('x', 3)\n"


def run(program, **environment):
    command = [sys.executable, "-c", START + program]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    return done.stdout + done.stderr


@pytest.mark.parametrize(
    "first_use",
    [
        "kind(np.array([x[0], x[1]]) <= 1)",
        "a = np.empty(2, object); a[0] = a[1] = x[0]; kind(sp.csr_array(np.eye(2)) @ a <= 1)",
        "kind(np.ma.array([1.0, 2, 3]) <= x)",
        "import pandas as pd; kind(pd.DataFrame(np.eye(3)) @ x <= 1)",
    ],
)
def test_the_first_model_of_a_process_is_like_any_other(first_use):
    assert run(MODEL + first_use) == "Constraint\n"


OTHERS = """
import pandas as pd
def names_this_file(compute):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        compute()
    print({warning.filename for warning in caught})
names_this_file(lambda: sp.csr_array(np.eye(2)) == 0)
names_this_file(lambda: sp.csc_matrix(np.eye(2)) <= sp.csc_matrix(np.eye(2)))
print(pickle.loads(pickle.dumps(pd.Series.__add__))(pd.Series([1]), other=2).item())
print(pd.Series.__add__.__name__, (np.array([1, "a"], object) == 1).tolist())
"""


def test_other_code_sees_no_difference():
    wrapped = run("import pandas\n" + MODEL + OTHERS)
    assert wrapped == run(
        OTHERS.replace("pickle.loads(pickle.dumps(pd.Series.__add__))", "pd.Series.__add__")
    )
    assert wrapped.startswith("{'<string>'}\n")


def test_they_can_be_turned_off_and_the_error_then_names_the_plain_form():
    program = f"before = sp.csr_array.__matmul__\n{MODEL}print(sp.csr_array.__matmul__ is before)\n"
    printed = run(program + "np.sum([x, x], axis=0) <= 1", QPBRIDGE_WRAP_OPERATORS="0")
    assert printed.startswith("True\n")
    assert "sum([x, y]) for np.sum([x, y], axis=0)" in printed


def test_numpy_is_left_as_it_was_if_the_self_test_fails():
    program = "from qpbridge.model import object_arrays\nobject_arrays._comparison_works = bool\n"
    printed = run(f"{program}{MODEL}print(np.arange(2) <= 0)\nnp.sum([x, x], axis=0) <= 1")
    assert printed.startswith("[ True False]\n")
    assert "sum([x, y]) for np.sum([x, y], axis=0)" in printed
