"""Clarabel: an interior-point method for sparse QPs with cones, Mx + s = m."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from qpbridge import QP, SOCP, Problem, Status
from qpbridge.extend import Adapter, Capabilities, Form, Outcome, Point, Request, Traits, csc_copy
from qpbridge.problem.matrices import canonical, stack

if TYPE_CHECKING:
    import clarabel

_STATUS = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.INACCURATE,
    "InsufficientProgress": Status.INACCURATE,
    "NumericalError": Status.INACCURATE,  # the last iterate is often still worth refining
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "AlmostDualInfeasible": Status.UNBOUNDED,
    "MaxIterations": Status.LIMIT,
    "MaxTime": Status.LIMIT,
}


SUPERNODAL_FROM = 600


class Clarabel(Adapter):
    module = "clarabel"
    licence = "Apache-2.0"
    automatic = True
    capabilities = Capabilities(
        forms=frozenset({Form.QP, Form.SOCP}), updates=True, time_limit=True, iteration_limit=True
    )

    _loaded: "tuple[Problem, clarabel.DefaultSolver] | None" = None

    def seconds(self, traits: Traits) -> float:
        # Large dense blocks go to a supernodal factorisation, which is five times as fast.
        block = min(traits.separator, SUPERNODAL_FROM)
        return super().seconds(traits._replace(separator=block)) + 1e-9 * traits.separator**3

    def option_names(self) -> Collection[str]:
        import clarabel

        settings = clarabel.DefaultSettings()
        return [name for name in dir(settings) if name[0] != "_" and name != "default"]

    def solve(self, problem: Problem, request: Request) -> Outcome:
        import clarabel

        assert isinstance(problem, QP | SOCP)
        settings = clarabel.DefaultSettings()
        tolerances = ("tol_gap_abs", "tol_gap_rel", "tol_feas", "tol_infeas_abs", "tol_infeas_rel")
        for name, value in {
            **dict.fromkeys(tolerances, request.accuracy),
            "verbose": request.verbose,
            "time_limit": request.time_limit,
            "max_iter": request.max_iter or settings.max_iter,
            "max_threads": request.threads or 0,
            **request.options,
        }.items():
            setattr(settings, name, value)

        # No limit is infinite here, so Clarabel's own presolve has nothing to remove. It reads any
        # sparse format as CSC without a check.
        p, m, cones = len(problem.b), len(problem.h), problem.cones
        limits = np.concatenate([problem.b, problem.h, cones.offset])
        loaded = self._loaded
        # An update keeps the first equilibration, so a second try at the same data starts afresh.
        fits = (
            loaded is not None and loaded[0] is not problem and loaded[0]._same_structure(problem)
        )
        if loaded and fits and loaded[1].is_data_update_allowed():
            solver = loaded[1]
            solver.update(q=problem.q, b=limits, settings=settings)
        else:
            solver = clarabel.DefaultSolver(
                csc_copy(problem._objective_matrix, upper=True),
                problem.q,
                csc_copy(stack([problem.A, problem.G, canonical(-cones.matrix)])),
                limits,
                [
                    clarabel.ZeroConeT(p),
                    clarabel.NonnegativeConeT(m),
                    *map(clarabel.SecondOrderConeT, cones.sizes.tolist()),
                ],
                settings,
            )
        self._loaded = problem, solver
        result = solver.solve()
        y, z, z_cone = np.split(np.array(result.z), [p, p + m])
        status = _STATUS.get(str(result.status), Status.FAILED)
        point = Point.of(problem, result.x, y, z, z_cone=z_cone)
        return Outcome(status, point, result.iterations, str(result.status))
