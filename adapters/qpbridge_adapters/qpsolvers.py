"""Any solver that qpsolvers can call, as "qpsolvers:NAME". Plain "qpsolvers" is its Clarabel."""

import re
import sys
from difflib import get_close_matches
from functools import cached_property
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec, spec_from_file_location
from pkgutil import iter_modules
from time import perf_counter
from types import ModuleType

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
    dense_rows,
    hessian,
    linear_term,
)
from qpbridge_adapters._solvers import in_turn, reported, solver_named, widenings

# Our drop-in may stand in for qpsolvers, now or later. So the real one is imported by this name.
_ALIAS = "_qpbridge_qpsolvers"

_ENDINGS = (
    ("dual.?inf|unbounded", Status.UNBOUNDED),
    ("infeasible", Status.INFEASIBLE),
    ("iter|time|solved inaccurate", Status.LIMIT),
)


class QPSolvers(Adapter):
    install = 'pip install "qpbridge[qpsolvers]"'
    licence = "LGPL-3.0-or-later"
    has_variants = True

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.solver = name.partition(":")[2].lower() or "clarabel"
        self._known = solver_named(self.solver)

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
        return option in self._known.max_iter or super().is_limit(option)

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
        if self._known.cycles:
            return widenings(tol)
        if not self._known.accuracy:
            return (tol,)
        # Refinement usually finishes from a rough answer, and the last digits are expensive.
        first = 1e-5 if self._known.first_order else 1e-7
        return tuple(sorted({max(first, tol), *super().accuracies(tol)}, reverse=True))

    def solve(self, problem: Problem, request: Request) -> Outcome:
        package, known, began = _qpsolvers(), self._known, perf_counter()
        options = {"verbose": request.verbose, **known.settings(problem, request)}
        sparse = self.capabilities.storage == "sparse"  # which may wait for a lock of its own
        with in_turn(), known.context(problem, request):
            found = known.run(
                lambda: package.solve_problem(
                    package.Problem(*self._data(problem, request, sparse)), self.solver, **options
                )
            )

        y, z = (_vector(*pair) for pair in ((found.y, len(problem.b)), (found.z, len(problem.h))))
        x = _vector(found.x, problem.n)
        point = None if x is None else Point.of(problem, x, y, z)
        said = str(
            reported(found, "status", "infostring") or ("found" if found.found else "not found")
        )
        count = reported(found, "iter")
        iterations = count if isinstance(count, int) else 0
        if found.found:
            return Outcome(Status.OPTIMAL, point, iterations, said)
        status = next(
            (status for words, status in _ENDINGS if re.search(words, said.lower())), None
        )
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):  # no certificate is passed on
            return Outcome(status, None, iterations, said)
        # Of some solvers it keeps no cause of a failure, which may have been the caller's cap.
        capped = known.max_iter and (request.max_iter or request.options.keys() & known.max_iter)
        if status or capped or perf_counter() - began >= request.time_limit:
            return Outcome(Status.LIMIT, point, iterations if status else 0, said)
        return Outcome(Status.INACCURATE if point else Status.FAILED, point, iterations, said)

    def _data(self, problem: Problem, request: Request, sparse: bool) -> list[object]:
        """Return copies of P, q, G, h, A and b."""
        P, q, h = hessian(problem), linear_term(problem), problem.h
        if self._known.cycles:
            far = np.asarray(np.linalg.solve(dense(P), q), dtype=float)
            h = dense_rows(problem, request.accuracy, far)[2][problem.n + len(problem.b) :]
        data: list[object] = []
        for M, vector in ((P, q), (problem.G, h), (problem.A, problem.b)):
            stored = csc_copy(M) if sparse else np.array(dense(M))
            data += (stored, vector.copy()) if len(vector) else (None, None)
        return data


def _vector(values: object, length: int) -> NDArray[np.float64] | None:
    vector = np.array(values, dtype=float).ravel()
    return vector if len(vector) == length and np.isfinite(vector).all() else None


def _installed() -> ModuleSpec | None:
    """Find qpsolvers as an import would, whatever `sys.modules` holds."""
    return next(
        filter(None, (finder.find_spec("qpsolvers", None) for finder in sys.meta_path)), None
    )


def _qpsolvers() -> ModuleType:
    with in_turn():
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
