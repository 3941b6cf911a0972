"""The compiled stage for repeated solves of a sparse problem: solve, or finish another's answer.

The analysis is done once: the units, and an order of elimination. After that, new matrices cost one
factorisation and new vectors none, as long as few constraints change their state.
"""

from math import inf
from time import perf_counter

import numpy as np

from qpbridge.kernels.executor import Result
from qpbridge.kernels.face_system import FaceSystem
from qpbridge.kernels.kkt import System
from qpbridge.kernels.sparse_executor import SparseExecutor
from qpbridge.planning.search import Route
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Point
from qpbridge.problem.base import Problem
from qpbridge.problem.factors import order_for_pivoting
from qpbridge.problem.inputs import INFINITE_FROM
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Integers, Matrix, Vector
from qpbridge.solving.config import Config
from qpbridge.solving.fused import iterative_options, objective_of, positions_of, solves_itself
from qpbridge.verify.kkt import MOST_PIVOTED_FLOPS, Equations

# The kernel touches about this many entries in a second. A solve may take as long as the planned
# route is expected to, and these seconds more, which is the least that the remedies cost.
ENTRIES_PER_SECOND, SPARE_SECONDS = 1e9, 1e-3

# A pivot in a dense row can fill a factor beyond what the order promises, but only this many times.
PIVOTING_FILL = 10

# From its second failure in a row on, the stage sits out ever more solves, up to this many.
LONGEST_PAUSE = 32


class SparseStage:
    """Keeps the factors and the active set from one solve to the next."""

    def __init__(self, problem: Problem, config: Config, route: Route) -> None:
        self._config, self._seconds = config, route.seconds + SPARE_SECONDS
        self._last_shapes, self._failures, self._pause = _shapes(problem), 0, 0
        self._loaded = problem
        self._thinned: dict[str, tuple[Matrix, Matrix]] = {}  # dense matrices, and sparse copies
        self._executor: SparseExecutor | None = None
        self._analyse(problem)

    @property
    def usable(self) -> bool:
        return self._executor is not None

    def solve_changed(
        self, problem: Problem, changes: dict[str, object], deadline: float
    ) -> Result | bool | None:
        """`solve` for new vectors of a problem, without validating them in Python.

        False means that this was not tried.
        """
        if self._pause or self._executor is None:
            return False
        if self._loaded is not problem and not (
            problem.same_matrices(self._loaded) and self.takes(problem)
        ):
            return False
        result = self._executor.solve(changes, deadline)
        if result:
            self._failures = 0
        return self._record(None, deadline) if result is None else result

    def takes(self, problem: Problem) -> bool:
        """Load a problem, unless it is of another kind or the stage is sitting this solve out."""
        if self._pause:
            self._pause -= 1
            return False
        if self._loaded is problem:
            return self._executor is not None
        if not (problem.same_matrices(self._loaded) or _suits(problem)):
            return False
        shapes, earlier = _shapes(problem), self._last_shapes
        self._last_shapes = shapes
        if shapes != _shapes(self._loaded):
            if shapes != earlier:  # one such step is not worth an analysis
                return False
            self._analyse(problem)
        elif self._executor is not None and not self._load(problem):
            self._analyse(problem)
        return self._executor is not None

    def solve(self, deadline: float) -> Result | None:
        """Solve the problem that was taken, from the last active set that was optimal."""
        assert self._executor is not None
        return self._record(self._executor.solve({}, deadline) or None, deadline)

    def refute(self, deadline: float) -> Result | None:
        """Return a certificate of infeasibility, which is quicker found here than elsewhere."""
        result = self.solve(deadline)
        return result if result and result.infeasible else None

    def finish(self, point: Point, deadline: float) -> Result | None:
        """Solve it from the active set of another backend's answer."""
        assert self._executor is not None
        result = self._executor.finish(point, deadline)
        return result if solves_itself(self._config) else self._record(result, deadline)

    def start_from(self, problem: Problem, point: Point) -> None:
        """Let the next solve start from an answer that was found in another way."""
        if self._executor is not None and self._loaded is problem:
            self._executor.start_from(point)

    def _record(self, result: Result | None, deadline: float) -> Result | None:
        if result:
            self._failures = 0
        elif perf_counter() < deadline:
            self._failures += 1
            self._pause = min((self._failures - 1) ** 2, LONGEST_PAUSE)
        return result

    def _analyse(self, problem: Problem) -> None:
        self._loaded, self._executor = problem, None
        options = iterative_options(problem, self._config)
        found = _units_and_order(problem) if _suits(problem) else None
        if found is None:
            return
        scale, sequence, entries = found
        # Each entry of the two factors has a value and an index.
        most = min(PIVOTING_FILL * entries, self._config.memory_limit / 24)
        constraints = problem.n + len(problem.h) + len(problem.b)
        self._executor = SparseExecutor(
            FaceSystem(problem.n, constraints, scale, sequence, most),
            options,
            INFINITE_FROM,
            ENTRIES_PER_SECOND * self._seconds,
        )
        self._load(problem)

    def _load(self, problem: Problem) -> bool:
        assert self._executor is not None
        self._loaded, (matrix, vector) = problem, objective_of(problem)
        G, A, matrix = map(self._sparse, "GAP", (problem.G, problem.A, matrix))
        rows = problem if G is problem.G and A is problem.A else problem.derived(G=G, A=A)
        self._executor.load(rows, matrix, vector, positions_of(problem))
        return self._executor.usable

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
    return not len(problem.cones) and problem.curvature.semidefinite


def _units_and_order(problem: Problem) -> tuple[Vector, Integers, int] | None:
    """Return what `FaceSystem` needs, and the entries of a factor. None means too much fill."""
    n, matrix = problem.n, problem.objective_matrix
    if problem.structure.separator**3 > MOST_PIVOTED_FLOPS:
        return None
    N = mx.stack([problem.G, problem.A])
    # With the cost's own unit taken out, the variables that have no curvature fit in with the rest.
    root = _cost_unit(problem) ** -0.5
    is_fit = isinstance(problem, LSQ)
    P = mx.zeros(n, n) if is_fit else mx.canonical(root**2 * matrix)
    B = mx.canonical(root * matrix) if is_fit else mx.zeros(0, n)
    fitted, rows = B.shape[0], N.shape[0]
    everything = np.arange(n, dtype=np.int32)
    system = System(
        Equations(P, np.zeros(n), B, np.zeros(fitted), N, np.zeros(rows), everything), B
    )
    upper = mx.from_rows(system.assemble(1.0, 1.0, 1.0), system.order)
    found = order_for_pivoting(upper, MOST_PIVOTED_FLOPS)
    if found is None:
        return None
    order, entries = found
    with np.errstate(all="ignore"):
        columns = mx.power_of_two(root * system.columns)
        scale = np.concatenate(
            [columns, 1.0 / columns, mx.power_of_two(system.rows / root), np.ones(fitted)]
        )
    if not 0.0 < scale.min() <= scale.max() < inf:
        return None
    # The system has x, r and the rows. The kernel has each bound too, before its variable.
    numbers = np.concatenate(
        [everything, 2 * n + rows + np.arange(fitted), 2 * n + np.arange(rows)]
    )
    pairs = np.stack([np.where(order < n, n + order, -1), numbers[order]], axis=1).ravel()
    return scale, pairs[pairs >= 0].astype(np.int32), entries + 2 * n


def _cost_unit(problem: Problem) -> float:
    """Return the typical curvature, or for a linear cost what would balance it at the bounds."""
    curvature, slope = map(np.abs, problem.diagonal_model())
    if curvature.any():
        return _typical(curvature)
    bounds = np.abs(np.concatenate([problem.h, problem.h_lower, problem.b, problem.lb, problem.ub]))
    return _typical(slope) / _typical(bounds)


def _typical(sizes: Vector) -> float:
    sizes = sizes[(sizes > 0.0) & (sizes < inf)]
    return float(np.median(sizes)) if len(sizes) else 1.0
