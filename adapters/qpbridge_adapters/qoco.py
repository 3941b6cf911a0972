"""QOCO: an interior-point method for sparse QPs with cones, Ax = b and Mx + s = m."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csc_matrix

from qpbridge import Problem, Status
from qpbridge.extend import (
    Capabilities,
    ConicRows,
    Form,
    Outcome,
    Request,
    StatefulAdapter,
    Traits,
    csc_copy,
    csc_values,
    hessian,
    linear_term,
)
from qpbridge_adapters._solvers import SOLVERS

if TYPE_CHECKING:
    import qoco

# It has no test for infeasibility: such a run diverges, or ends at the limit.
_STATUS = {
    "QOCO_SOLVED": Status.OPTIMAL,
    "QOCO_SOLVED_INACCURATE": Status.INACCURATE,
    "QOCO_NUMERICAL_ERROR": Status.INACCURATE,  # the last iterate is often still worth refining
    "QOCO_MAX_ITER": Status.LIMIT,
}

_SOLVER = SOLVERS["qoco"]

ITERATIONS = 200  # its own default

# Along a ray, the dual residual stays above this share of q.
ALONG_A_RAY = 0.02


@dataclass
class _Loaded:
    solver: "qoco.QOCO"
    patterns: list["csc_matrix[np.float64]"]
    has_run: bool = False


class QOCO(StatefulAdapter[_Loaded]):
    module = "qoco"
    install = 'pip install "qpbridge[qoco]"'
    licence = "BSD-3-Clause"
    cone_fallback = True
    rough_accuracy = 1e-3
    capabilities = Capabilities(
        forms=frozenset({Form.QP, Form.SOCP}), updates=True, iteration_limit=True
    )

    def objections(self, traits: Traits) -> list[str]:
        return super().objections(traits) + _SOLVER.objections(traits)

    def dense_entries(self, traits: Traits) -> int:
        return _SOLVER.dense_entries(traits)

    def seconds(self, traits: Traits) -> float:
        return super().seconds(traits) + _SOLVER.extra_seconds(traits)

    def option_names(self) -> Collection[str]:
        import qoco

        return [name for name in vars(qoco.QOCO().ext.QOCOSettings) if not name.startswith("_")]

    def set_up(self, problem: Problem, request: Request) -> _Loaded:
        import qoco

        solver, sizes, patterns = qoco.QOCO(), problem.cones.sizes, _matrices(problem)
        P, A, M = patterns
        m, p = ConicRows(problem, equalities=False).offset(), len(problem.b)
        solver.setup(
            problem.n, len(m), p, P if P.nnz else None, linear_term(problem),
            A if p else None, problem.b, M if len(m) else None, m,
            len(problem.h), len(sizes), sizes, **_settings(problem, request),
        )  # fmt: skip
        return _Loaded(solver, patterns)

    def update(self, state: _Loaded, problem: Problem, request: Request) -> bool:
        m = ConicRows(problem, equalities=False).offset()
        state.solver.update_settings(**_settings(problem, request))
        state.solver.update_vector_data(linear_term(problem), problem.b, m)
        return True

    def update_matrices(self, state: _Loaded, problem: Problem, request: Request) -> bool:
        found = [v for v in map(csc_values, state.patterns, _matrices(problem)) if v is not None]
        if len(found) < len(state.patterns):
            return False
        state.solver.update_matrix_data(*(values if len(values) else None for values in found))
        return self.update(state, problem, request)

    def run(self, state: _Loaded, problem: Problem, request: Request) -> Outcome:
        result = state.solver.solve()
        # Short of the answer it returns its best iterate since the set-up, which may be that of
        # earlier data.
        if state.has_run and result.status != "QOCO_SOLVED":
            state.solver = self.set_up(problem, request).solver
            state.patterns, result = _matrices(problem), state.solver.solve()
        state.has_run = True
        status = _STATUS.get(result.status, Status.FAILED)
        # At the limit it tests its best iterate by looser tolerances.
        if status is Status.INACCURATE and result.iters >= state.solver.settings.max_iters:
            status = Status.LIMIT
        # Its tolerances grow with x, so far along a ray it is content with any dual residual.
        if (
            status is Status.OPTIMAL
            and result.dres > ALONG_A_RAY * abs(linear_term(problem)).max() > 0
        ):
            status = Status.INACCURATE
        point = ConicRows(problem).point(result.x, result.y, result.z)
        return Outcome(status, point, result.iters, result.status)


def _matrices(problem: Problem) -> list["csc_matrix[np.float64]"]:
    P, A = csc_copy(hessian(problem), upper=True), csc_copy(problem.A)
    return [_with_diagonal(P), A, ConicRows(problem, equalities=False).matrix()]


def _with_diagonal(P: "csc_matrix[np.float64]") -> "csc_matrix[np.float64]":
    """Store the whole diagonal. QOCO would insert it, and then misplace the values of an update."""
    missing = np.flatnonzero(P.diagonal() == 0.0) if P.nnz else ()
    if not len(missing):
        return P
    ends = P.indptr[1:][missing]  # where a column of the upper triangle has its diagonal
    starts = P.indptr + np.searchsorted(missing, np.arange(len(P.indptr))).astype(P.indptr.dtype)
    parts = np.insert(P.data, ends, 0.0), np.insert(P.indices, ends, missing), starts
    return csc_matrix(parts, shape=P.shape)


def _settings(problem: Problem, request: Request) -> dict[str, object]:
    own: dict[str, object] = {"verbose": int(request.verbose), "max_iters": ITERATIONS}
    return own | _SOLVER.settings(problem, request)
