"""Any solver that qpsolvers can call, as "qpsolvers:NAME". Plain "qpsolvers" is its Clarabel."""

import re
import sys
import warnings
from collections.abc import Mapping
from difflib import get_close_matches
from functools import cached_property
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec, spec_from_file_location
from math import isfinite
from pkgutil import iter_modules
from threading import RLock
from time import perf_counter
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qpbridge import ConfigError, Problem, Status
from qpbridge.extend import (
    Adapter,
    Capabilities,
    Outcome,
    Point,
    Request,
    csc_copy,
    dense,
    hessian,
    linear_term,
    sigint_guard,
)

# Our drop-in may stand in for qpsolvers, now or later. So the real one is imported by this name.
_ALIAS = "_qpbridge_qpsolvers"

# For that import, and since warnings can be silenced only globally.
_LOCK = RLock()


_ENDINGS = (
    ("dual.?inf|unbounded", Status.UNBOUNDED),
    ("infeasible", Status.INFEASIBLE),
    ("iter|time|solved inaccurate", Status.LIMIT),
)


class _Solver(NamedTuple):
    """What a solver calls its settings, and what it needs."""

    accuracy: tuple[str, ...] = ()
    time_limit: str = ""
    max_iter: str = ""
    semidefinite: bool = True
    dependent_rows: bool = True
    first_order: bool = False


_EPS, _TOL = ("eps_abs", "eps_rel"), ("abstol", "reltol", "feastol")
_SOLVERS = {
    "clarabel": _Solver(("tol_gap_abs", "tol_gap_rel", "tol_feas"), "time_limit", "max_iter"),
    "copt": _Solver(time_limit="TimeLimit"),
    "cvxopt": _Solver(_TOL, "", "maxiters", dependent_rows=False),
    "daqp": _Solver(max_iter="iter_limit", semidefinite=False),
    "ecos": _Solver(_TOL, "", "max_iters", semidefinite=False),
    "gurobi": _Solver(time_limit="TimeLimit"),
    "highs": _Solver(time_limit="time_limit"),
    "kvxopt": _Solver(_TOL, "", "maxiters", dependent_rows=False),
    "nppro": _Solver(semidefinite=False),
    "osqp": _Solver(_EPS, "time_limit", "max_iter", first_order=True),
    "piqp": _Solver(_EPS, "", "max_iter"),
    "proxqp": _Solver(("eps_abs",), "", "max_iter", first_order=True),
    "pyqpmad": _Solver(semidefinite=False),
    "qpalm": _Solver(_EPS, "time_limit", "max_iter", first_order=True),
    "qpswift": _Solver(semidefinite=False, dependent_rows=False),
    "quadprog": _Solver(semidefinite=False, dependent_rows=False),
    "scs": _Solver(_EPS, "time_limit_secs", "max_iters", first_order=True),
}


class QPSolvers(Adapter):
    install = 'pip install "qpbridge[qpsolvers]"'
    licence = "LGPL-3.0-or-later"
    has_variants = True

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.solver = name.partition(":")[2].lower() or "clarabel"
        self._known = _SOLVERS.get(self.solver, _Solver())

    @cached_property
    def capabilities(self) -> Capabilities:  # type: ignore[override]
        """Bounds go as rows, since not every solver returns their multipliers."""
        named = ":" in self.name and self.missing() is None
        sparse = not named or self.solver in _qpsolvers().sparse_solvers
        return Capabilities(
            storage="sparse" if sparse else "dense",
            semidefinite=self._known.semidefinite,
            dependent_rows=self._known.dependent_rows,
            time_limit=bool(self._known.time_limit),
            iteration_limit=bool(self._known.max_iter),
        )

    @property
    def canonical_name(self) -> str:
        return f"{self.name.partition(':')[0]}:{self.solver}"

    def is_limit(self, option: str) -> bool:
        return option == self._known.max_iter or super().is_limit(option)

    def missing(self) -> str | None:
        if _installed() is None:
            return self.install
        if ":" not in self.name:  # we require Clarabel, and listing backends must import nothing
            return None
        package = _qpsolvers()
        if self.solver in package.available_solvers:
            return None
        names = [module.name.rstrip("_") for module in iter_modules(package.solvers.__path__)]
        if self.solver not in names:
            nearest = get_close_matches(self.solver, names, n=1, cutoff=0.5)
            hint = (
                f"did you mean {nearest[0]!r}?"
                if nearest
                else f"the choices are: {', '.join(names)}"
            )
            raise ConfigError(f"unknown qpsolvers solver {self.solver!r}; {hint}")
        return f"pip install 'qpsolvers[{self.solver}]'"

    def accuracies(self, tol: float) -> tuple[float, ...]:
        if not self._known.accuracy:
            return (tol,)
        # Refinement usually finishes from a rough answer, and the last digits are expensive.
        first = 1e-5 if self._known.first_order else 1e-7
        return tuple(sorted({max(first, tol), *super().accuracies(tol)}, reverse=True))

    def solve(self, problem: Problem, request: Request) -> Outcome:
        package, known, began = _qpsolvers(), self._known, perf_counter()
        options: dict[str, object] = {"verbose": request.verbose}
        options |= dict.fromkeys(known.accuracy, request.accuracy)
        if known.time_limit and isfinite(request.time_limit):
            options[known.time_limit] = request.time_limit
        if known.max_iter and request.max_iter:
            options[known.max_iter] = request.max_iter
        options |= request.options

        sparse, data = self.capabilities.storage == "sparse", list[object]()
        blocks = (
            (hessian(problem), linear_term(problem)),
            (problem.G, problem.h),
            (problem.A, problem.b),
        )
        for M, vector in blocks:
            stored = csc_copy(M) if sparse else np.array(dense(M))
            data += (stored, vector.copy()) if len(vector) else (None, None)
        with _LOCK, warnings.catch_warnings(action="ignore"), sigint_guard:
            found = package.solve_problem(package.Problem(*data), self.solver, **options)

        y, z = (_vector(*pair) for pair in ((found.y, len(problem.b)), (found.z, len(problem.h))))
        x = _vector(found.x, problem.n)
        point = None if x is None else Point.of(problem, x, y, z)
        said = _said(found.extras) or ("found" if found.found else "not found")
        if found.found:
            return Outcome(Status.OPTIMAL, point, message=said)
        status = next(
            (status for words, status in _ENDINGS if re.search(words, said.lower())), None
        )
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):  # no certificate is passed on
            return Outcome(status, message=said)
        if status or known.max_iter in options or perf_counter() - began >= request.time_limit:
            return Outcome(Status.LIMIT, point, message=said)
        return Outcome(Status.INACCURATE if point else Status.FAILED, point, message=said)


def _said(extras: Mapping[str, object]) -> str:
    """Return the solver's own status, where qpsolvers has kept it."""
    return str(extras.get("status") or getattr(extras.get("info"), "status", ""))


def _vector(values: object, length: int) -> NDArray[np.float64] | None:
    vector = np.array(values, dtype=float).ravel()
    return vector if len(vector) == length and np.isfinite(vector).all() else None


def _installed() -> ModuleSpec | None:
    """Find qpsolvers as an import would, whatever `sys.modules` holds."""
    return next(
        filter(None, (finder.find_spec("qpsolvers", None) for finder in sys.meta_path)), None
    )


def _qpsolvers() -> ModuleType:
    with _LOCK:
        if _ALIAS not in sys.modules:
            found = _installed()
            spec = None if found is None else spec_from_file_location(_ALIAS, found.origin)
            if spec is None or spec.loader is None:
                raise ModuleNotFoundError("qpsolvers is not installed as a folder of files")
            package = sys.modules[_ALIAS] = module_from_spec(spec)
            try:
                spec.loader.exec_module(package)
            except BaseException:
                del sys.modules[_ALIAS]
                raise
        return sys.modules[_ALIAS]
