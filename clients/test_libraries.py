"""Unedited libraries give the same results on qpbridge."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cases

RETURNS = cases.daily_returns(300)
MODELS = {f"PyPortfolioOpt, {k}": v for k, v in cases.pypfopt_models(RETURNS).items()}
MODELS |= {f"skfolio, {k}": v for k, v in cases.skfolio_models(RETURNS).items()}


@pytest.mark.parametrize("solver", ["daqp", "quadprog"])
@pytest.mark.parametrize(
    "call", ["pink_loop({!r}, 200)", "mink_loop({!r}, 200)", "qpmpc_plan({!r})"]
)
def test_on_the_drop_in_for_qpsolvers(call, solver):
    call = f"cases.{call.format(solver)}"
    program = [sys.executable, "-c", f"import cases; print({call}.tolist())"]
    real = subprocess.run(program, capture_output=True, check=True, cwd=Path(__file__).parent)
    assert eval(call) == pytest.approx(json.loads(real.stdout), abs=1e-6)
    assert sys.modules["qpsolvers"].__name__ == "qpbridge.compat.qpsolvers"


@pytest.mark.parametrize("name", MODELS)
def test_under_its_name_in_cvxpy(name):
    np.testing.assert_allclose(MODELS[name]("QPBRIDGE"), MODELS[name]("CLARABEL"), atol=1e-3)
