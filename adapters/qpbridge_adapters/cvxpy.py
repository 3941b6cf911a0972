"""Any solver that CVXPY has installed, as "cvxpy:NAME". Plain "cvxpy" is its Clarabel."""

import re
from difflib import get_close_matches
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from qpbridge import ConfigError, Problem, Status, to_cvxpy
from qpbridge.extend import (
    Adapter,
    Capabilities,
    Form,
    Outcome,
    Point,
    Request,
    Traits,
)
from qpbridge_adapters._solvers import Solver, in_turn, reported, solver_named

if TYPE_CHECKING:
    import cvxpy as cp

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

# Keywords of CVXPY's `solve` that concern the compilation, and not the solver.
_COMPILATION = ("canon_backend", "enforce_dpp", "ignore_dpp")

# It says "inaccurate" only on reaching a limit. CVXPY 1.6 takes the last code for an error.
_OSQP_AT_A_LIMIT = (2, 4, 6, 7)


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

    @cached_property
    def _known(self) -> Solver:
        return solver_named(self.solver)

    @property
    def canonical_name(self) -> str:
        return f"{self.name.partition(':')[0]}:{self.solver}"

    def missing(self) -> str | None:
        if command := super().missing():
            return command
        if ":" not in self.name:  # CVXPY requires Clarabel, and listing backends must not import it
            return None
        from cvxpy import settings
        from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS

        if self.solver not in settings.SOLVERS:
            nearest = get_close_matches(self.solver, settings.SOLVERS, n=1, cutoff=0.5)
            choices = f"the choices are: {', '.join(sorted(settings.SOLVERS))}"
            hint = f"did you mean {nearest[0]!r}?" if nearest else choices
            raise ConfigError(f"unknown CVXPY solver {self.solver!r}; {hint}")
        if self.solver in INSTALLED_SOLVERS:
            return None
        return f"pip install 'cvxpy[{self.solver}]'"

    def objections(self, traits: Traits) -> list[str]:
        objections = super().objections(traits) + self._known.objections(traits)
        if traits.cones and ":" in self.name:
            from cvxpy import SOC
            from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

            if SOC not in getattr(SOLVER_MAP_CONIC.get(self.solver), "SUPPORTED_CONSTRAINTS", ()):
                objections.insert(0, f"second-order cones (this problem has {traits.cones})")
        return objections

    def dense_entries(self, traits: Traits) -> int:
        return self._known.dense_entries(traits)

    def seconds(self, traits: Traits) -> float:
        return super().seconds(traits) + self._known.extra_seconds(traits)

    def accuracies(self, tol: float) -> tuple[float, ...]:
        return super().accuracies(tol) if self._known.accuracy else (tol,)

    def solve(self, problem: Problem, request: Request) -> Outcome:
        from cvxpy import SolverError

        known = self._known
        options = known.settings(problem, request)
        caps = [options.get(name) for name in known.max_iter]
        compilation = {name: options.pop(name) for name in _COMPILATION if name in options}
        warm_start = options.pop("warm_start", False)
        verbose = options.pop("verbose", request.verbose)
        verbose = options.pop("solver_verbose", verbose)
        # These are the steps of CVXPY's `solve`, which would not show the solver's own result.
        with in_turn():
            stated = to_cvxpy(problem)
            data, chain, inverse = stated.get_problem_data(
                self.solver, verbose=request.verbose, solver_opts=options, **compilation
            )
            try:
                with known.context(problem, request):
                    result = known.run(
                        lambda: chain.solve_via_data(stated, data, warm_start, verbose, {**options})
                    )
            except (TypeError, ValueError) as error:  # solvers list no options, but name a bad one
                if any(re.search(rf"\b{re.escape(key)}\b", str(error)) for key in request.options):
                    raise ConfigError(f"{self.solver} refuses an option: {error}") from None
                raise
            ending = Status.LIMIT if _reached_a_limit(self.solver, result) else None
            try:
                stated.unpack_results(result, chain, inverse)
            except SolverError as error:
                return Outcome(ending or Status.FAILED, message=f"SolverError: {error}")
        said, iterations = stated.status, stated.solver_stats.num_iters or 0
        # Some solvers judge their last iterate by looser tolerances when they reach the limit.
        capped = said.endswith("inaccurate") and iterations in caps
        status = Status.LIMIT if capped else ending or _STATUS.get(said, Status.FAILED)
        return Outcome(status, _point(problem, stated), iterations, said)


def _reached_a_limit(solver: str, result: object) -> bool:
    """Read that from the solver's own result, where CVXPY's status loses it."""
    if solver == "OSQP":
        return reported(result, "status_val") in _OSQP_AT_A_LIMIT
    return solver == "SCS" and "reached" in str(reported(result, "status"))


def _point(problem: Problem, stated: "cp.Problem") -> Point | None:
    """Read CVXPY's values after a solve. `to_cvxpy` documents the order of the constraints."""
    x = stated.var_dict["x"].value
    values = [constraint.dual_value for constraint in stated.constraints]
    if x is None or any(value is None for value in values):
        return None
    duals = iter(values)
    lower = np.concatenate([problem.h_lower, problem.b, problem.lb])
    upper = np.concatenate([problem.h, problem.b, problem.ub])
    equal, multipliers = (lower == upper) & np.isfinite(upper), np.zeros(len(upper))
    groups = ((1.0, equal), (1.0, (upper < np.inf) & ~equal), (-1.0, (lower > -np.inf) & ~equal))
    for sign, group in groups:
        if group.any():
            multipliers[group] += sign * np.ravel(next(duals))
    sizes, z_cone = problem.cones.sizes, np.zeros(len(problem.cones.offset))
    for size in np.unique(sizes).tolist():
        places = (np.cumsum(sizes) - sizes)[sizes == size][:, None] + np.arange(size)
        heads, tails = next(duals) if size > 1 else (next(duals), [])
        z_cone[places[:, 0]], z_cone[places[:, 1:].ravel()] = np.ravel(heads), np.ravel(tails)
    z, y, z_box = np.split(multipliers, np.cumsum([len(problem.h), len(problem.b)]))
    return Point.of(problem, np.ravel(x), y, z, z_box, z_cone)
