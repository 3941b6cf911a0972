"""What is known of each solver, whichever way leads to it: its own adapter, qpsolvers or CVXPY.

That is what it calls its settings, and the guards against its ways to hang, crash or lose Ctrl-C.
"""

import ctypes
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from math import isfinite
from threading import RLock
from typing import TYPE_CHECKING, TypeVar

from qpbridge import Problem
from qpbridge.extend import Request, Traits, sigint_guard

if TYPE_CHECKING:
    from highspy import Highs

Result = TypeVar("Result")


@dataclass(frozen=True)
class Solver:
    """Each tuple has the names of the settings that stand for one field of a `Request`."""

    accuracy: tuple[str, ...] = ()
    time_limit: tuple[str, ...] = ()
    max_iter: tuple[str, ...] = ()
    semidefinite: bool = True
    dependent_rows: bool = True
    first_order: bool = False
    cycles: bool = False  # at a degenerate vertex, without a limit: `dense_rows` widens its bounds
    interrupted: int | None = None  # the code that it returns for Ctrl-C, in place of raising

    def settings(self, problem: Problem, request: Request) -> dict[str, object]:
        """Return the request and the guards in the solver's words, and the caller's options."""
        settings = self.guards(problem, request)
        for name in self.accuracy:
            settings[name] = request.accuracy
        for name in self.time_limit if isfinite(request.time_limit) else ():
            settings[name] = request.time_limit
        for name in self.max_iter if request.max_iter else ():
            settings[name] = request.max_iter
        settings.update(request.options)
        return settings

    def guards(self, problem: Problem, request: Request) -> dict[str, object]:
        return {}

    def objections(self, traits: Traits) -> list[str]:
        return []

    def dense_entries(self, traits: Traits) -> int:
        """Return those that its factors hold although the data is sparse."""
        return 0

    def extra_seconds(self, traits: Traits) -> float:
        """Estimate what those cost."""
        return 0.0

    def context(self, problem: Problem, request: Request) -> AbstractContextManager[object]:
        """Return the one for a call that includes its set-up."""
        return nullcontext()

    def run(self, call: Callable[[], Result]) -> Result:
        """Make a call that runs the solver.

        If that took Ctrl-C, the program's own handler gets it. Where the handler raises nothing in
        this thread, the run is made again, which a second Ctrl-C ends for good.
        """
        for _ in range(2):
            with sigint_guard:
                result = call()
            if self.interrupted is None or not self.took_interrupt(result):
                return result
            sigint_guard.pass_on()
        raise KeyboardInterrupt

    def took_interrupt(self, result: object) -> bool:
        return reported(result, "status_val", "exitFlag") == self.interrupted


def reported(result: object, *names: str) -> object:
    """Return the first such field of a solver's result, or of what qpsolvers keeps of one."""
    for holder in ("extras", "info"):
        inner = _field(result, holder)
        result = result if inner is None else inner
    for name in names:
        if (value := _field(result, name)) is not None:
            return value
    return None


def _field(holder: object, name: str) -> object:
    return holder.get(name) if isinstance(holder, dict) else getattr(holder, name, None)


class _Clarabel(Solver):
    def settings(self, problem: Problem, request: Request) -> dict[str, object]:
        settings = super().settings(problem, request)
        if request.forked:  # its threads do not survive a fork, and it would wait for them
            settings["max_threads"] = 1
        return settings

    def guards(self, problem: Problem, request: Request) -> dict[str, object]:
        return {"max_threads": request.threads} if request.threads else {}


class _ECOS(Solver):
    def took_interrupt(self, result: object) -> bool:
        """Close to the answer it reports that instead, so only its own flag tells."""
        flag = _function_of("_ecos", "check_ctrlc")
        return super().took_interrupt(result) or bool(flag and flag())


@cache
def _function_of(module: str, name: str) -> Callable[..., int] | None:
    """Return a C function of an extension module, or of a library that it is linked with."""
    path = getattr(sys.modules.get(module), "__file__", None)
    return getattr(ctypes.CDLL(path), name, None) if path else None


class _HiGHS(Solver):
    # Its QP method can cycle, and has no limit of its own. It gets this many iterations for each
    # variable and row, of which it usually needs one or two.
    QP_ITERATIONS_EACH = 20

    def settings(self, problem: Problem, request: Request) -> dict[str, object]:
        settings = super().settings(problem, request)
        if _highs().getThreadSchedulerNumThreads():
            settings["threads"] = 0
        return settings

    def guards(self, problem: Problem, request: Request) -> dict[str, object]:
        size = problem.n + len(problem.h) + len(problem.b)
        return {
            "qp_iteration_limit": self.QP_ITERATIONS_EACH * size,
            "threads": request.threads or 1,
        }

    def run(self, call: Callable[[], Result]) -> Result:
        """Leave this thread's scheduler as it was.

        The first run starts one, and later runs that ask for another number of threads fail. Its
        threads do not survive a fork. So one that the program has started is joined, by asking for
        0 threads, and ours is ended.
        """
        started = _highs().getThreadSchedulerNumThreads()
        try:
            return call()
        finally:
            if not started:
                _highs().resetThreadScheduler(True)


@cache
def _highs() -> "Highs":
    from highspy import Highs

    return Highs()


class _OSQP(Solver):
    def guards(self, problem: Problem, request: Request) -> dict[str, object]:
        return {"polishing": False}  # it prints when nothing is active, and refinement does its job


class _ProxQP(Solver):
    # It converges in a few tens of outer iterations or hardly at all, and does not look for Ctrl-C.
    # Its own limit is 10,000.
    OUTER_ITERATIONS = 200

    def guards(self, problem: Problem, request: Request) -> dict[str, object]:
        return {"max_iter": self.OUTER_ITERATIONS}

    def context(self, problem: Problem, request: Request) -> AbstractContextManager[object]:
        """Its products use OpenMP, whose threads do not survive a fork. Its runs need this too."""
        return _one_openmp_thread() if request.forked else nullcontext()


@contextmanager
def _one_openmp_thread() -> Iterator[None]:
    import_module("proxsuite")
    module = next(
        name for name in list(sys.modules) if re.fullmatch(r"proxsuite\.\w*pywrap\w*", name)
    )
    get, put = (_function_of(module, f"omp_{name}_threads") for name in ("get_max", "set_num"))
    if get is None or put is None:  # it was built without
        yield
        return
    before = get()
    put(1)
    try:
        yield
    finally:
        put(before)


class _QOCO(Solver):
    """It keeps a dense triangle for each cone, and crashes when they overflow its 32-bit counts."""

    def objections(self, traits: Traits) -> list[str]:
        too_long = self.dense_entries(traits) >= 2**31
        return [f"a long cone (of {traits.longest_cone} entries)"] if too_long else []

    def dense_entries(self, traits: Traits) -> int:
        return 3 * traits.cone_rows * traits.longest_cone  # its scaling, matrix and factor

    def extra_seconds(self, traits: Traits) -> float:
        return 3e-9 * traits.cone_rows * traits.longest_cone**2


class _SCS(Solver):
    # From this many nonzeros on, its set-up takes some milliseconds.
    SLOW_SET_UP_FROM = 10_000

    def context(self, problem: Problem, request: Request) -> AbstractContextManager[object]:
        """It takes Ctrl-C during its set-up too, and then forgets it."""
        slow = problem.traits.entries >= self.SLOW_SET_UP_FROM
        return sigint_guard.reclaiming() if slow else sigint_guard


_EPS, _TOL = ("eps_abs", "eps_rel"), ("abstol", "reltol", "feastol")
_HIGHS_LIMITS = tuple(f"{method}_iteration_limit" for method in ("simplex", "ipm", "pdlp", "qp"))

SOLVERS: Mapping[str, Solver] = {
    "clarabel": _Clarabel(
        ("tol_gap_abs", "tol_gap_rel", "tol_feas"), ("time_limit",), ("max_iter",)
    ),
    "copt": Solver(time_limit=("TimeLimit",)),
    "cvxopt": Solver(_TOL, (), ("maxiters",), dependent_rows=False),
    "daqp": Solver(max_iter=("iter_limit",), semidefinite=False),
    "ecos": _ECOS(_TOL, (), ("max_iters",), semidefinite=False, interrupted=-4),
    "gurobi": Solver(time_limit=("TimeLimit",)),
    "highs": _HiGHS((), ("time_limit",), _HIGHS_LIMITS),
    "kvxopt": Solver(_TOL, (), ("maxiters",), dependent_rows=False),
    "nppro": Solver(semidefinite=False),
    "osqp": _OSQP(_EPS, ("time_limit",), ("max_iter",), first_order=True, interrupted=10),
    "piqp": Solver(_EPS, (), ("max_iter",)),
    "proxqp": _ProxQP(("eps_abs",), (), ("max_iter",), first_order=True),
    "pyqpmad": Solver(semidefinite=False),
    "qoco": _QOCO(("abstol", "reltol"), (), ("max_iters",)),
    "qpalm": Solver(_EPS, ("time_limit",), ("max_iter",), first_order=True),
    "qpswift": Solver(semidefinite=False, dependent_rows=False),
    "quadprog": Solver(semidefinite=False, dependent_rows=False, cycles=True),
    "scs": _SCS(_EPS, ("time_limit_secs",), ("max_iters",), first_order=True, interrupted=-5),
}


def widenings(tol: float) -> tuple[float, ...]:
    """Return the accuracies of a solver that `cycles`: the shares by which its bounds move apart.

    Where more constraints meet than there are variables, as repeated rows do, rounding makes it
    cycle for ever. Moved apart, they no longer meet. Refinement puts them back.
    """
    return (1e-4 * tol, tol, 100.0 * tol)


def solver_named(name: str) -> Solver:
    return SOLVERS.get(name.lower(), Solver())


_turn = RLock()


def _release_turn() -> None:
    """The thread that held it does not exist in a forked child."""
    global _turn
    _turn = RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_turn)


@contextmanager
def in_turn() -> Iterator[None]:
    """Call qpsolvers or CVXPY without their warnings, which can be silenced only for all threads.

    CVXPY also numbers its objects with a global counter.
    """
    with _turn, warnings.catch_warnings(action="ignore"):
        yield
