"""ECOS: an interior-point method for sparse LPs with cones, Ax = b and Mx + s = m."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy.sparse import csc_matrix

from qpbridge import Problem, Status
from qpbridge.extend import (
    Adapter,
    Capabilities,
    ConicRows,
    Form,
    Outcome,
    Request,
    Traits,
    csc_copy,
    linear_term,
)
from qpbridge_adapters._solvers import SOLVERS

# Ten more means the same, to looser tolerances.
_STATUS = {
    0: Status.OPTIMAL,
    10: Status.INACCURATE,
    **dict.fromkeys((1, 11), Status.INFEASIBLE),
    **dict.fromkeys((2, 12), Status.UNBOUNDED),
    -1: Status.LIMIT,
    **dict.fromkeys((-2, -3), Status.INACCURATE),  # it returns its best iterate
}
_SOLVER = SOLVERS["ecos"]

ITERATIONS = 100  # its own default


class ECOS(Adapter):
    """Its Python interface keeps nothing from one solve to the next."""

    module = "ecos"
    install = 'pip install "qpbridge[ecos]"'
    licence = "GPL-3.0-or-later"
    cone_fallback = True
    rough_accuracy = 1e-3
    capabilities = Capabilities(forms=frozenset({Form.QP, Form.SOCP}), iteration_limit=True)

    def objections(self, traits: Traits) -> list[str]:
        return super().objections(traits) + (
            ["a quadratic cost"] if traits.objective_entries else []
        )

    def option_names(self) -> Collection[str]:
        looser = (f"{name}_inacc" for name in _SOLVER.accuracy)
        return (*_SOLVER.accuracy, *looser, "max_iters", "nitref", "verbose")

    def solve(self, problem: Problem, request: Request) -> Outcome:
        own: dict[str, object] = {"verbose": request.verbose, "max_iters": ITERATIONS}
        settings = own | _SOLVER.settings(problem, request)
        rows = ConicRows(problem, equalities=False)
        result = _SOLVER.run(lambda: _solve(problem, rows, settings))
        info = result["info"]
        status = _STATUS.get(info["exitFlag"], Status.FAILED)
        if status is Status.INACCURATE and info["iter"] >= settings["max_iters"]:
            status = Status.LIMIT
        point = rows.point(result["x"], result["y"], result["z"])
        return Outcome(status, point, info["iter"], info["infostring"])


def _solve(problem: Problem, rows: ConicRows, settings: Mapping[str, object]) -> dict[str, Any]:
    import ecos

    # It scales what it is given in place, so all of it is copied.
    M, m, sizes = rows.matrix(), rows.offset(), problem.cones.sizes.tolist()
    inequalities = (_not_empty(M), m) if len(m) else (None, None)
    equalities = (_not_empty(csc_copy(problem.A)), problem.b.copy()) if len(problem.b) else ()
    cones, q = {"l": len(m) - sum(sizes), "q": sizes}, linear_term(problem).copy()
    result: dict[str, Any] = ecos.solve(q, *inequalities, cones, *equalities, **settings)
    return result


def _not_empty(M: "csc_matrix[np.float64]") -> "csc_matrix[np.float64]":
    """Its set-up fails on a matrix that stores nothing, so such a one stores a zero."""
    return M if M.nnz else csc_matrix((np.zeros(1), ([0], [0])), shape=M.shape)
