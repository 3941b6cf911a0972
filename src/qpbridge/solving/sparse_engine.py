"""The sparse engine of repeated solves, and the analysis that it needs.

The analysis is done once: the units, and an order of elimination. After that, new matrices cost one
factorisation and new vectors none, as long as few constraints change their state.
"""

from math import inf

import numpy as np

from qpbridge.kernels.check import Judge
from qpbridge.kernels.finish import Mode, Options, System
from qpbridge.kernels.sparse import FaceSystem, SparseEngine
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.derived import derived
from qpbridge.problem.factors import order_for_pivoting
from qpbridge.problem.facts import (
    curvature_of,
    diagonal_model,
    has_cones,
    known_curvature,
    same_matrices,
    structure_of,
)
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Integers, Matrix, Vector
from qpbridge.size_rules import MOST_LU_FLOPS, OPERATIONS_PER_SECOND, iteration_limit
from qpbridge.solving.backoff import Backoff
from qpbridge.solving.config import Config, is_built_in
from qpbridge.verify.optimality import set_curvature

# A solve may take as long as the planned route is expected to. With its finishing that is this many
# runs. These seconds are added, which is the least that the remedies cost.
ROUTE_RUNS, SPARE_SECONDS = 2.0, 1e-3

# A pivot in a dense row can fill a factor beyond what the order promises, but only this many times.
PIVOTING_FILL = 10


class KeptSparseEngine:
    """Keeps the factors and the active set from one solve to the next.

    `seconds` is what the planner expects the first route to take.
    """

    def __init__(self, problem: Problem, config: Config, seconds: float) -> None:
        self._config, self._seconds = config, seconds
        self._last_shapes, self._backoff = _shapes(problem), Backoff()
        self._thinned: dict[str, tuple[Matrix, Matrix]] = {}  # dense matrices, and sparse copies
        self._analyse(problem)
        self._given_up = self._engine is None

    def engine(self, problem: Problem) -> SparseEngine | None:
        """Load a problem, unless it is of another kind or the engine is backing off."""
        if self._given_up or not self._backoff.may_try():
            return None
        shapes, earlier, self._last_shapes = _shapes(problem), self._last_shapes, _shapes(problem)
        if same_matrices(problem, self._loaded):
            if self._engine is not None:
                self._engine.restate(problem)
        elif not _suits(problem) or (shapes != _shapes(self._loaded) and shapes != earlier):
            return None  # one step of other shapes is not worth an analysis
        elif shapes != _shapes(self._loaded) or (self._engine and not self._load(problem)):
            self._analyse(problem)
        return self._engine

    def note_failure(self) -> None:
        self._backoff.note_failure(lasting=bool(self._engine and self._engine.factor.too_costly))

    def _analyse(self, problem: Problem) -> None:
        self._loaded = problem
        self._engine: SparseEngine | None = None
        found = _units_and_order(problem) if _suits(problem) else None
        if found is None:
            return
        (scale, sequence, entries), config = found, self._config
        n, rows = problem.n, len(problem.h) + len(problem.b)
        # Each entry of the two factors has a value and an index.
        most = min(PIVOTING_FILL * entries, config.memory_limit / 24)
        run, spare = OPERATIONS_PER_SECOND * self._seconds, OPERATIONS_PER_SECOND * SPARE_SECONDS
        self._engine = SparseEngine(
            FaceSystem(n, n + rows, scale, sequence, most, run + spare),
            Options(Mode.CHEAP),
            (is_built_in(config) and config.max_iter) or iteration_limit(n, rows),
            ROUTE_RUNS * run + spare,
        )
        if not self._load(problem):
            self._engine = None

    def _load(self, problem: Problem) -> bool:
        assert self._engine is not None
        self._loaded, config = problem, self._config
        G, A, matrix = map(self._sparse, "GAP", (problem.G, problem.A, problem.objective_matrix))
        rows = problem if G is problem.G and A is problem.A else derived(problem, G=G, A=A)
        judge = Judge(rows, config.tol, config.abs_tol or inf, matrix)
        # The rank of a new C would cost more to measure than the solve.
        known = known_curvature(problem) is not None
        self._engine.load(set_curvature(judge, problem) if known else judge, (matrix, G, A))
        return self._engine.usable

    def _sparse(self, name: str, M: Matrix) -> Matrix:
        """Return a matrix without the zeros that the check would read at each step."""
        if not (isinstance(M, np.ndarray) and len(M)):
            return M
        if self._thinned.get(name, (None,))[0] is not M:
            self._thinned[name] = M, mx.sparse(M)
        return self._thinned[name][1]


def _shapes(problem: Problem) -> tuple[object, ...]:
    return problem.objective_matrix.shape, len(problem.h), len(problem.b)


def _suits(problem: Problem) -> bool:
    if isinstance(problem, LSQ):
        return len(problem.target) > 0
    return not has_cones(problem) and curvature_of(problem).semidefinite


def _units_and_order(problem: Problem) -> tuple[Vector, Integers, int] | None:
    """Return what `FaceSystem` needs, and the entries of a factor. None means too much fill."""
    n, matrix = problem.n, problem.objective_matrix
    if structure_of(problem).separator ** 3 > MOST_LU_FLOPS:
        return None
    N = mx.stack([problem.G, problem.A])
    # With the cost's own unit taken out, the variables that have no curvature fit in with the rest.
    root = _cost_unit(problem) ** -0.5
    is_fit = isinstance(problem, LSQ)
    P = mx.zeros(n, n) if is_fit else mx.canonical(root**2 * matrix)
    B = mx.canonical(root * matrix) if is_fit else mx.zeros(0, n)
    fitted, rows = B.shape[0], N.shape[0]
    everything = np.arange(n, dtype=np.int32)
    system = System(P, B, N, everything)
    upper = mx.from_rows(system.assemble(1.0, 1.0, 1.0), system.order)
    found = order_for_pivoting(upper, MOST_LU_FLOPS)
    if found is None:
        return None
    order, entries = found
    with np.errstate(all="ignore"):
        columns = mx.power_of_two(root * system.columns)
        scale = np.concatenate(
            [columns, mx.power_of_two(system.rows / root), 1.0 / columns, np.ones(fitted)]
        )
    if not 0.0 < scale.min() <= scale.max() < inf:
        return None
    # The system has x, r and the rows. The kernel has each bound too, before its variable.
    numbers = np.concatenate([everything, 2 * n + rows + np.arange(fitted), n + np.arange(rows)])
    pairs = np.stack([np.where(order < n, n + rows + order, -1), numbers[order]], axis=1).ravel()
    return scale, pairs[pairs >= 0].astype(np.int32), entries + 2 * n


def _cost_unit(problem: Problem) -> float:
    """Return the typical curvature, or for a linear cost what would balance it at the bounds."""
    curvature, slope = map(np.abs, diagonal_model(problem))
    if curvature.any():
        return _typical(curvature)
    bounds = np.abs(np.concatenate([problem.h, problem.h_lower, problem.b, problem.lb, problem.ub]))
    return _typical(slope) / _typical(bounds)


def _typical(sizes: Vector) -> float:
    sizes = sizes[(sizes > 0.0) & (sizes < inf)]
    return float(np.median(sizes)) if len(sizes) else 1.0
