"""PIQP: a proximal interior-point method for dense or sparse QPs."""

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from qpbridge import QP, Problem, Status
from qpbridge.extend import Adapter, Capabilities, Outcome, Point, Request, Traits, csc_copy, dense
from qpbridge.planning.adapter import factor_flops

if TYPE_CHECKING:
    import piqp

_STATUS = {
    1: Status.OPTIMAL,
    -1: Status.LIMIT,
    -2: Status.INFEASIBLE,
    -3: Status.UNBOUNDED,
    -8: Status.INACCURATE,
}

# From this share of nonzeros on, the dense solver is the faster one.
DENSE_FROM = 0.2


class PIQP(Adapter):
    module = "piqp"
    licence = "BSD-2-Clause"
    automatic = True
    # It drops an unlimited row with a message on stderr, so idle rows stay out.
    capabilities = Capabilities(
        storage="dense or sparse",
        two_sided_rows=True,
        bounds=True,
        updates=True,
        iteration_limit=True,
    )

    _loaded: "tuple[Problem, piqp.DenseSolver | piqp.SparseSolver] | None" = None

    def seconds(self, traits: Traits) -> float:
        if _is_dense(traits):
            return 2e-3 + 12 * 1e-10 * traits.variables * traits.dense_entries
        return 2e-3 + 15 * 1e-9 * factor_flops(traits) + 5e-9 * traits.separator**3

    def dense_entries(self, traits: Traits) -> int:
        return 3 * traits.dense_entries if _is_dense(traits) else 0

    def option_names(self) -> Collection[str]:
        import piqp

        return [name for name in dir(piqp.DenseSolver().settings) if name[0] != "_"]

    def solve(self, problem: Problem, request: Request) -> Outcome:
        import piqp

        assert isinstance(problem, QP)
        loaded = self._loaded
        same = loaded is not None and loaded[0]._same_structure(problem)
        as_dense = not same and _is_dense(problem._sizes)
        solver = (
            loaded[1]
            if loaded and same
            else (piqp.DenseSolver if as_dense else piqp.SparseSolver)()
        )
        tolerances = ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel")
        for name, value in {
            **dict.fromkeys(tolerances, request.accuracy),
            "verbose": request.verbose,
            "max_iter": request.max_iter or solver.settings.max_iter,
            **request.options,
        }.items():
            setattr(solver.settings, name, value)
        # Wrong shapes would crash the interpreter, and odd storage is misread. A problem's arrays
        # fit each other by construction, and these copies are canonical.
        limits = {"h_l": problem.h_lower, "h_u": problem.h, "x_l": problem.lb, "x_u": problem.ub}
        if same:
            solver.update(c=problem.q, b=problem.b, **limits)
        else:
            store = dense if as_dense else csc_copy
            P, A, G = (store(M) for M in (problem._objective_matrix, problem.A, problem.G))
            solver.setup(P, problem.q, A, problem.b, G, **limits)
        self._loaded = problem, solver
        code, result = solver.solve(), solver.result
        z, z_box = result.z_u - result.z_l, result.z_bu - result.z_bl
        point = Point.of(problem, np.array(result.x), result.y, z, z_box)
        return Outcome(_STATUS.get(code.value, Status.FAILED), point, result.info.iter, code.name)


def _is_dense(traits: Traits) -> bool:
    return traits.entries >= DENSE_FROM * traits.dense_entries
