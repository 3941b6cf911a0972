"""We are a guest in the caller's process: its signals, threads and forks work as without us."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import assert_matches
from qpbridge.extend import Outcome
from qpbridge.testing import planted
from qpbridge_adapters._solvers import SOLVERS
from qpbridge_adapters.clarabel import Clarabel

CASE = planted("qp")
needs_posix = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs POSIX signals and fork")


def backend_that(act):
    class Acting(Clarabel):
        def solve(self, problem, request):
            act()
            return Outcome(qb.Status.FAILED)

    return Acting


def raising(error, *arguments):
    raise error


@pytest.fixture
def handle():
    before = signal.getsignal(signal.SIGINT)
    yield partial(signal.signal, signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def forgetful(number, frame):
    del number, frame
    raise TimeoutError


def once(number, frame):
    signal.signal(number, signal.SIG_IGN)
    raise TimeoutError


def wrapping():
    try:
        signal.raise_signal(signal.SIGINT)
    except BaseException as error:
        raise RuntimeError("the solver failed") from error


@pytest.mark.parametrize("act", [partial(signal.raise_signal, signal.SIGINT), wrapping])
@pytest.mark.parametrize(
    ("handler", "kind"),
    [
        (forgetful, TimeoutError),
        (once, TimeoutError),
        *((partial(raising, kind), kind) for kind in (ValueError, RuntimeError, GeneratorExit)),
    ],
)
@pytest.mark.parametrize("via", [None, "scale"])
def test_the_exception_of_a_signal_handler_ends_the_solve(plug_in, handle, handler, kind, act, via):
    plug_in(acting=backend_that(act))
    handle(handler)
    with pytest.raises(kind) as caught:
        qb.solve(CASE.problem, ["acting", "osqp"], via=via)
    assert "solver failed" not in str(caught.value)


def test_a_backends_own_failure_does_not_even_while_such_an_exception_is_handled(plug_in, handle):
    plug_in(acting=backend_that(partial(raising, TimeoutError("no licence server"))))
    handle(once)
    try:
        signal.raise_signal(signal.SIGINT)
    except TimeoutError:
        solution = qb.solve(CASE.problem, ["acting", "osqp"])
    assert_matches(CASE, solution)
    assert "no licence server" in solution.attempts[0].message


def test_a_timeout_is_no_fault_of_a_file(handle, monkeypatch, tmp_path):
    qb.write(CASE.problem, tmp_path / "a.json")
    handle(once)
    monkeypatch.setattr(type(tmp_path), "is_dir", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(TimeoutError):
        qb.read(tmp_path / "a.json")


def test_running_out_of_memory_ends_the_solve_but_not_a_comparison(plug_in):
    plug_in(acting=backend_that(partial(raising, MemoryError)))
    with pytest.raises(MemoryError):
        qb.solve(CASE.problem, ["acting", "osqp"])
    assert "out of memory" in str(qb.compare(CASE.problem, ["acting", "osqp"], repeats=1))


def test_a_handler_that_does_not_raise_gets_ctrl_c_and_the_run_is_repeated(handle):
    seen, codes = [], iter([10, 1])
    handle(lambda number, _: seen.append(number))
    assert SOLVERS["osqp"].run(lambda: {"status_val": next(codes)}) == {"status_val": 1}
    assert seen == [signal.SIGINT]


def program(text):
    return subprocess.run([sys.executable, "-c", text], capture_output=True, text=True, timeout=200)


DURING_SET_UP = """
import os, signal, time, scs, numpy as np, qpbridge as qb
from ctypes import CDLL, c_void_p

signal.signal(signal.SIGINT, signal.default_int_handler)
real, library = scs.SCS, CDLL(None)

def set_up(*data, **settings):  # as SCS's own, but slow whatever the machine
    old = library.signal(signal.SIGINT, c_void_p(signal.SIG_IGN))
    for _ in range(200):
        time.sleep(0.05)
        os.kill(os.getpid(), signal.SIGINT)
    return real(*data, **settings)

scs.SCS = set_up
qb.solve(qb.QP(np.eye(150) + 1, np.ones(150), lb=0), "scs")
"""


@needs_posix
def test_ctrl_c_is_taken_back_from_the_set_up_of_scs():
    assert "KeyboardInterrupt" in program(DURING_SET_UP).stderr


FORK_DURING_A_SOLVE = """
import os, signal, threading, qpbridge as qb
from qpbridge_adapters._solvers import in_turn

inside, done = threading.Event(), threading.Event()

def hold():
    with in_turn():
        inside.set()
        done.wait()

threading.Thread(target=hold).start()
inside.wait()
if os.fork() == 0:
    signal.alarm(100)
    print(qb.solve(qb.QP(1, -3, ub=1), "qpsolvers").status, flush=True)
    os._exit(0)
os.wait()
done.set()
"""


@needs_posix
def test_a_child_does_not_wait_for_a_thread_of_its_parent():
    assert program(FORK_DURING_A_SOLVE).stdout.split() == ["optimal"]


def regulator(n):
    """The answer is x = (target, ...), and the cone needs a new balance as that grows."""
    model = qb.Model()
    x, target = model.variable("x", n), model.parameter("target", value=1.0)
    model.add(qb.sum_squares(x) <= 4 * n * target * target)
    model.minimize(qb.sum_squares(x - target))
    return model


def shared_objects():
    """Yield functions of a number k that share one object, and what each must return."""
    ones = np.ones
    for n, store in ((8, np.array), (150, np.array), (400, sp.csr_array)):
        # min ½‖x‖² + q'x with a sum of 0 has x = mean(q) − q.
        ramp = np.arange(n) - (n - 1) / 2
        for P in (np.eye(n), np.eye(n) - 1 / n) if store is np.array else (np.eye(n),):
            problem = qb.QP(store(P), ramp, A=store(ones((1, n))), b=[0])
            derivative, prepared = qb.differentiate(problem, qb.solve(problem)), qb.prepare(problem)
            yield (lambda k, d=derivative, r=ramp: d.forward(q=k * r)), -ramp
            yield (lambda k, d=derivative, r=ramp: d.backward(k * r)["q"]), -ramp
        yield (lambda k, p=prepared, r=ramp: p.solve(q=k * r).x), -ramp
        yield (lambda k, p=problem, r=ramp: qb.solve(p.replace(q=k * r), "osqp").x), -ramp
    C = np.vander(np.linspace(-1, 1, 300), 6)
    fit = qb.LSQ(C, C @ ones(6))
    rewrite = qb.passes.LeastDistance().apply(fit)

    def rewritten(k):
        updated = rewrite.update(fit.replace(d=k * fit.d))
        return updated.restore(qb.solve(updated.problem)).x

    yield rewritten, ones(6)
    model = regulator(3)
    yield (lambda k: model.solve(parameters={"target": k})["x"]), ones(3)


def test_threads_can_share_our_objects():
    scales, before = [10.0 ** (k % 5) for k in range(60)], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            for function, unit in shared_objects():
                for k, found in zip(scales, pool.map(function, scales), strict=True):
                    assert found / k == pytest.approx(unit, abs=1e-6)
    finally:
        sys.setswitchinterval(before)
