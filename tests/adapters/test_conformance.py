import os
import signal
import sys
import time
from contextlib import suppress
from ctypes import CDLL, c_void_p
from dataclasses import replace

import pytest

import qpbridge as qb
from qpbridge.testing import CONFORMANCE, check_adapter, embedding
from qpbridge_adapters.clarabel import Clarabel


@pytest.mark.parametrize("backend", qb.backends().names)
@pytest.mark.parametrize("check", CONFORMANCE)
def test_conformance(check, backend):
    check(backend)


@pytest.mark.parametrize(
    "backend",
    [
        *(f"qpsolvers:{name}" for name in ("ecos", "highs", "osqp", "proxqp", "quadprog", "scs")),
        *(f"cvxpy:{name}" for name in ("ecos", "highs", "osqp", "proxqp", "qoco", "scs")),
    ],
)
@pytest.mark.parametrize("check", [c for c in CONFORMANCE if c.__module__ == embedding.__name__])
def test_every_way_to_a_solver_has_its_guards(check, backend):
    check(backend)


class Careless(Clarabel):
    def solve(self, problem, request):
        print("solving")
        outcome = super().solve(problem, replace(request, max_iter=None))
        return replace(
            outcome, point=replace(outcome.point, y=-outcome.point.y, x=-outcome.point.x)
        )


def swallow_signals():
    with suppress(Exception):
        time.sleep(0.2)


@pytest.mark.skipif(sys.platform != "linux", reason="these checks fork")
@pytest.mark.parametrize(
    ("check", "fault", "complaint"),
    [
        (embedding.ends_where_solvers_cycle, lambda: time.sleep(9), "hung"),
        (embedding.survives_a_long_cone, lambda: os._exit(3), "ended with the code 3"),
        (embedding.lets_signals_through, swallow_signals, "exception was lost"),
        (
            embedding.leaves_ctrl_c_alive_after_threads,
            lambda: CDLL(None).signal(signal.SIGINT, c_void_p(signal.SIG_IGN)),
            "no longer reaches",
        ),
    ],
)
def test_the_suite_reports_what_would_harm_the_process(
    plug_in, monkeypatch, check, fault, complaint
):
    class Harmful(Clarabel):
        def solve(self, problem, request):
            fault()
            return super().solve(problem, request)

    plug_in(harmful=Harmful)
    if complaint == "hung":
        monkeypatch.setattr(embedding, "PATIENCE", 1)
    with pytest.raises(AssertionError, match=complaint):
        check("harmful")


def test_the_suite_finds_faults(plug_in):
    plug_in(careless=Careless)
    with pytest.raises(AssertionError) as caught:
        check_adapter("careless")
    run = [c for c in CONFORMANCE if sys.platform == "linux" or c.__module__ != embedding.__name__]
    assert all(check.__name__ in str(caught.value) for check in run)
