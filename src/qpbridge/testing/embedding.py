"""What an adapter must not do to the process that it runs in: hang it, crash it or lose a signal.

Each check runs in a forked child, so that a failure is reported like any other. A fork is safe
only on Linux, and elsewhere they pass without running.
"""

import os
import signal
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from threading import Timer
from time import sleep
from typing import NoReturn

import numpy as np

from qpbridge.planning.adapter import Request
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import Cone
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.testing.expectations import (
    ACCURACY,
    expect,
    expect_close,
    expect_solution,
    pipeline_to,
    point_of,
)
from qpbridge.testing.planting import planted

# A child that needs a few seconds at most counts as hung after this many.
PATIENCE = 60


def _in_a_child(check: Callable[[str], None]) -> Callable[[str], None]:
    @wraps(check)
    def forking(backend: str) -> None:
        if sys.platform != "linux":
            return
        reader, writer = os.pipe()
        with warnings.catch_warnings(action="ignore"):  # of the threads that the child lacks
            child = os.fork()
        if child == 0:
            _report(check, backend, writer)
        os.close(writer)
        with os.fdopen(reader) as pipe:
            failure = pipe.read()
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        ending = "hung" if code == -signal.SIGALRM else f"ended with the code {code}"
        expect(code == 0, "the process", ending)
        expect(not failure, "in a forked child", failure)

    return forking


def _report(check: Callable[[str], None], backend: str, pipe: int) -> NoReturn:
    try:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(PATIENCE)
        check(backend)
    except BaseException as error:  # noqa: BLE001  (none may return into the parent's program)
        os.write(pipe, f"{type(error).__name__}: {error}".encode())
    finally:
        os._exit(0)


def _expect_planted(backend: str) -> None:
    case = planted("qp")
    if (pipeline := pipeline_to(backend, case.problem)) is not None:
        expect_solution("then", case, pipeline.run(case.problem, Request(accuracy=ACCURACY)))


@_in_a_child
def ends_where_solvers_cycle(backend: str) -> None:
    """More constraints meet at a vertex than there are variables. Any outcome will do."""
    P, q = np.array([[3, -3, -4], [-3, 3, 4], [-4, 4, 10]]), np.array([-1, 3, -3])
    G = [[1, 2, 2], [1, 2, -2], [1, 1, 0], [2, 2, -1], [2, 2, -1]]
    problems = [QP(1e-4 * P, 1e-4 * q, G, [2, 2, 0, 0, 0], lb=-5, ub=5)]
    for seed in range(40):
        random = np.random.default_rng(seed)
        B, rows, x = (random.standard_normal(shape) for shape in ((9, 5), (6, 5), 5))
        rows = np.vstack([rows, rows, rows[:3] + rows[3:]])
        problems.append(QP(B.T @ B, 10 * random.standard_normal(5), rows, rows @ x))
    for problem in problems:
        if (pipeline := pipeline_to(backend, problem)) is not None:
            pipeline.run(problem, Request(accuracy=pipeline.adapter.accuracies(1e-8)[0]))
    _expect_planted(backend)


@_in_a_child
def survives_a_long_cone(backend: str) -> None:
    """Its square overflows 32 bits. With unit columns that do not overlap, it is a ball."""
    F = np.repeat(np.eye(2), 25_000, axis=0) / np.sqrt(25_000)
    problem = SOCP([3.0, 4.0], [Cone(F, e=5.0)], G=[[-1.0, 0.0]], h=[9.0])
    if (pipeline := pipeline_to(backend, problem)) is not None:
        outcome = pipeline.run(problem, Request(accuracy=1e-6))
        expect_close("a long cone", "x", point_of("a long cone", outcome).x, np.array([-3.0, -4.0]))


def works_in_a_forked_child(backend: str) -> None:
    """The threads that a solve has started do not exist in a child."""
    _run_briefly(backend, _dense_problem())
    _solve_in_a_child(backend)


@_in_a_child
def _solve_in_a_child(backend: str) -> None:
    _run_briefly(backend, _dense_problem())
    _expect_planted(backend)


def _dense_problem() -> Problem:
    """Return one that is large enough for a solver to use its threads."""
    M, G = np.random.default_rng(0).standard_normal((2, 300, 300))
    return QP(M @ M.T + np.eye(300), M[0], G, np.ones(300))


def _run_briefly(backend: str, problem: Problem) -> None:
    if (pipeline := pipeline_to(backend, problem)) is not None:
        pipeline.run(problem, Request(accuracy=1e-3, max_iter=2))


class _Stop(Exception):
    """What the program's own handler raises."""


def _stop(*_: object) -> NoReturn:
    raise _Stop


@_in_a_child
def lets_signals_through(backend: str) -> None:
    """An accuracy out of reach keeps an iterative solver at work until the signal comes."""
    _expect_planted(backend)
    problem = planted("qp", n=60).problem
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
        # Some solvers drop a signal during their set-up, which one try in many hits.
        stops = any(_is_stopped_by(number, backend, problem) for _ in range(3))
        expect(stops, number.name, "the handler's exception was lost")


def _is_stopped_by(number: int, backend: str, problem: Problem) -> bool:
    sender = Timer(0.05, os.kill, (os.getpid(), number))
    try:
        sender.start()
        while sender.is_alive() and (pipeline := pipeline_to(backend, problem)):
            pipeline.run(problem, Request(accuracy=1e-30, max_iter=10_000))
        sleep(1.0)
    except (_Stop, KeyboardInterrupt):
        return True
    return False


@_in_a_child
def leaves_ctrl_c_alive_after_threads(backend: str) -> None:
    """Solvers that install a handler of their own put back each other's, if they overlap."""
    signal.signal(signal.SIGINT, _stop)
    problem = planted("qp", n=60).problem
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(_run_briefly, [backend] * 16, [problem] * 16))
        list(pool.map(_expect_planted, [backend] * 4))
    try:
        signal.raise_signal(signal.SIGINT)
    except _Stop:
        return
    expect(False, "Ctrl-C", "it no longer reaches the program's handler")
