"""Any solver that CVXPY has installed, as "cvxpy:NAME". Plain "cvxpy" is its Clarabel."""

import warnings
from functools import cached_property
from math import isfinite
from threading import Lock
from typing import NamedTuple

from qpbridge import ConfigError, Problem, Status
from qpbridge.compat._export import export
from qpbridge.extend import Adapter, Capabilities, Form, Outcome, Request, Traits
from qpbridge.problem.errors import unknown

_STATUS = {
    "optimal": Status.OPTIMAL,
    "optimal_inaccurate": Status.INACCURATE,
    "infeasible": Status.INFEASIBLE,
    "infeasible_inaccurate": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "unbounded_inaccurate": Status.UNBOUNDED,
    "infeasible_or_unbounded": Status.UNBOUNDED,  # that claim looks for both certificates
    "user_limit": Status.LIMIT,
}


# CVXPY numbers its objects with a global counter, and its warning of an inaccurate answer can be
# silenced only globally.
_LOCK = Lock()


class _Names(NamedTuple):
    """What a solver calls its settings."""

    accuracy: tuple[str, ...] = ()
    time_limit: str | None = None
    max_iter: str | None = None


_NAMES = {
    "CLARABEL": _Names(("tol_gap_abs", "tol_gap_rel", "tol_feas"), "time_limit", "max_iter"),
    "HIGHS": _Names((), "time_limit", "qp_iteration_limit"),
    "OSQP": _Names(("eps_abs", "eps_rel"), "time_limit", "max_iter"),
    "PIQP": _Names(("eps_abs", "eps_rel"), None, "max_iter"),
    "SCS": _Names(("eps_abs", "eps_rel"), "time_limit_secs", "max_iters"),
}


class CVXPY(Adapter):
    module = "cvxpy"
    install = 'pip install "qpbridge[cvxpy]"'
    licence = "Apache-2.0"
    has_variants = True
    capabilities = Capabilities(
        forms=frozenset({Form.QP, Form.SOCP}), two_sided_rows=True, bounds=True
    )

    @cached_property
    def solver(self) -> str:
        return self.name.partition(":")[2].upper() or "CLARABEL"

    def missing(self) -> str | None:
        if command := super().missing():
            return command
        if ":" not in self.name:  # CVXPY requires Clarabel, and listing backends must not import it
            return None
        from cvxpy import installed_solvers, settings

        if self.solver not in settings.SOLVERS:
            raise ConfigError(unknown("CVXPY solver", self.solver, settings.SOLVERS))
        if self.solver in installed_solvers():
            return None
        return f"pip install 'cvxpy[{self.solver}]'"

    def objections(self, traits: Traits) -> list[str]:
        objections = super().objections(traits)
        if traits.cones and ":" in self.name:
            from cvxpy import SOC
            from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

            if SOC not in getattr(SOLVER_MAP_CONIC.get(self.solver), "SUPPORTED_CONSTRAINTS", ()):
                objections.insert(0, f"second-order cones (this problem has {traits.cones})")
        return objections

    def accuracies(self, tol: float) -> tuple[float, ...]:
        return super().accuracies(tol) if _NAMES.get(self.solver, _Names()).accuracy else (tol,)

    def solve(self, problem: Problem, request: Request) -> Outcome:
        names = _NAMES.get(self.solver, _Names())
        options: dict[str, object] = dict.fromkeys(names.accuracy, request.accuracy)
        if names.time_limit and isfinite(request.time_limit):
            options[names.time_limit] = request.time_limit
        if names.max_iter and request.max_iter:
            options[names.max_iter] = request.max_iter
        if self.solver == "OSQP":
            options["polishing"] = False  # it prints
        with _LOCK, warnings.catch_warnings(action="ignore", category=UserWarning):
            exported = export(problem)
            exported.problem.solve(
                self.solver, verbose=request.verbose, **{**options, **request.options}
            )
        status = _STATUS.get(exported.problem.status, Status.FAILED)
        iterations = exported.problem.solver_stats.num_iters or 0
        return Outcome(status, exported.point(), iterations, exported.problem.status)
