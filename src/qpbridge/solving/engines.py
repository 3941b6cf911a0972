"""`engine_for`: the built-in engine that suits a problem, and the engines that a session keeps.

An engine holds factors that can be updated from one face to the next. It solves the problem itself
if the settings allow that. Otherwise its factors finish a backend's answer.
"""

from functools import lru_cache
from math import inf
from operator import attrgetter
from typing import Any, TypeAlias

from numpy import ndarray

from qpbridge import size_rules
from qpbridge.kernels.data import Measured
from qpbridge.kernels.dense import DenseEngine, Recipe
from qpbridge.kernels.finish import Budget
from qpbridge.kernels.sparse import SparseEngine
from qpbridge.planning.choice import CLOSED_FORM, COMPILED, ITERATIVE
from qpbridge.planning.registry import AUTO
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.inputs import INFINITE_FROM
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import BYTES_PER_ENTRY, Matrix
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.size_rules import PIVOTING_FROM, is_small, iteration_limit
from qpbridge.solving.config import DEFAULTS, Config
from qpbridge.solving.runs import first_route
from qpbridge.solving.sparse_engine import KeptSparseEngine

Engine: TypeAlias = DenseEngine | SparseEngine

_settings = attrgetter("backend", "tol", "abs_tol", "max_iter", "refine", "memory_limit")


def engine_for(
    problem: Problem, config: Config, kept: "KeptEngines | None"
) -> tuple[Engine | None, bool]:
    """Return the engine for a problem, if there is one, and whether it is the first to try."""
    own = config is DEFAULTS or config.is_built_in
    if not (own or config.refine):
        return None, False
    if kept is not None and (engine := kept.engine(problem)) is not None:
        return engine, own
    if own and (dense := dense_engine(problem, config)) is not None and dense.usable:
        return dense, True
    # What is left is a singular P, or factors for finishing. Both need the curvature measured.
    traits, measured = problem.traits, problem.curvature.measured
    if measured is None or (not own and traits.sparse and size_rules.is_thin(traits)):
        return None, False
    if traits.definite and own:  # then its factors have failed just now
        return None, False
    if not traits.definite and (traits.residuals or traits.badly_scaled or traits.indefinite):
        return None, False
    dense = dense_engine(problem, config, None if traits.residuals else measured)
    if dense is None or not dense.usable:
        return None, False
    route = first_route(traits, config, repeated=False).route if own else None
    return dense, route is not None and (route.backend, *route.names) == (ITERATIVE, "proximal")


def dense_engine(
    problem: Problem, config: Config, measured: Measured | None = None, repeated: bool = False
) -> DenseEngine | None:
    """Factor a problem that is small or full. A singular P must have been `measured`."""
    n, fitted = problem.n, 0
    if type(problem) is LSQ:
        fitted = len(problem.d) + n * (problem.ridge > 0.0)
        if fitted < n:
            return None
        matrix: Matrix | None = problem.objective_matrix
    elif type(problem) is QP or (type(problem) is SOCP and not len(problem.cones)):
        matrix = problem.P if measured is None else problem.objective_matrix
    else:
        return None
    settings = None if config is DEFAULTS else _settings(config)
    recipe = _recipe(n, len(problem.h) + len(problem.b), fitted, repeated, settings)
    if recipe is None or matrix is None:
        return None
    singular = measured is not None and measured.rank < n
    if not recipe.small and (singular or not _is_full(matrix)):
        return None
    if not (type(matrix) is ndarray or singular):
        matrix = mx.dense(matrix)
    return DenseEngine(problem, matrix, measured, recipe)


@lru_cache(maxsize=256)
def _recipe(
    n: int, rows: int, fitted: int, repeated: bool, settings: tuple[Any, ...] | None
) -> Recipe | None:
    backend, tol, abs_tol, max_iter, refine, memory_limit = settings or _settings(DEFAULTS)
    first = backend if isinstance(backend, str) else backend[0]
    if BYTES_PER_ENTRY * n * (5 * n + rows) > memory_limit:
        return None
    # In a repeated solve, the last digits of a well-conditioned fit are too expensive.
    polish = 0 < fitted * n <= size_rules.CHEAP_ENTRIES and refine and not repeated
    return Recipe(
        Budget(size_rules.FIRST_FACES, polish=polish),
        tol=tol,
        abs_tol=abs_tol or inf,
        max_iter=(first in (AUTO, *COMPILED) and max_iter) or iteration_limit(n, rows),
        may_close=first != ITERATIVE,
        may_iterate=first != CLOSED_FORM,
        pivots=n >= PIVOTING_FROM,
        small=is_small(n, rows + fitted, repeated=repeated),
    )


def _is_full(matrix: Matrix) -> bool:
    sample = matrix[:: 1 + len(matrix) // 32] if isinstance(matrix, ndarray) else matrix
    return bool(mx.count(sample) > size_rules.FULL_OBJECTIVE * sample.shape[0] * sample.shape[1])


def lasting_dense_engine(
    problem: Problem, config: Config, *, sparse_rows: bool = True
) -> DenseEngine | None:
    """Return a dense engine that has paid for whatever makes many solves faster."""
    blocks = {"G": problem.G, "A": problem.A} if sparse_rows else {}
    thin = {
        name: mx.sparse(M)
        for name, M in blocks.items()
        if mx.count(M) < size_rules.SPARSE_BELOW * M.shape[0] * M.shape[1]
    }
    engine = dense_engine(problem.derived(**thin), config, repeated=True)
    if engine is not None:
        engine.expect_many_solves()
    return engine


def positions_of(problem: Problem) -> dict[str, int]:
    """Return the number of each argument among the fields of an engine."""
    vector, matrix = ("d", "C") if isinstance(problem, LSQ) else ("q", "P")
    names = (vector, "h", "h_lower", "b", "lb", "ub", matrix, "G", "A")
    positions = {name: position for position, name in enumerate(names)}
    if isinstance(problem, LSQ) and problem.objective_matrix is not problem.C:
        del positions["d"], positions["C"]  # the engine has them with the weights folded in
    return positions


class KeptEngines:
    """The engines of repeated solves: for the first matrices, and for the latest ones."""

    def __init__(self, problem: Problem, config: Config) -> None:
        self._first, self._config = problem, config
        self._positions = positions_of(problem)
        self._thin = size_rules.is_thin(problem.structure)
        dense = None if self._thin else lasting_dense_engine(problem, config)
        self._dense = dense if dense is not None and dense.usable else None
        self._latest: tuple[Problem, DenseEngine | None] = problem, None
        self.warm: Engine | None = None  # which found the last answer, and goes on from there
        self.sparse: KeptSparseEngine | None = None

    def analyse(self, problem: Problem) -> None:
        """Order the sparse factors, unless dense ones serve."""
        config = self._config
        traits, own = problem.structure, config.is_built_in
        small = is_small(traits.variables, traits.rows + traits.residuals) and not self._thin
        if self._dense is None and (config.backends[0] != CLOSED_FORM if own else not small):
            route = first_route(problem.traits, config, repeated=not own).route
            self.sparse = KeptSparseEngine(problem, config, route.seconds)

    def engine(self, problem: Problem) -> Engine | None:
        """Return an engine that holds the problem."""
        if self._dense is None:
            return None if self.sparse is None else self.sparse.engine(problem)
        latest, engine = self._latest
        if problem.same_matrices(self._first):
            engine = self._dense
        elif not problem.same_matrices(latest):
            engine = dense_engine(problem, self._config, repeated=True)
            self._latest = problem, engine
        if engine is None or not engine.usable:
            return None
        engine.restate(problem)
        return engine

    def ready_for_changes(self, engine: Engine) -> Engine:
        """Make an engine that has the first matrices take changes of the first problem."""
        engine.restate(self._first)
        engine.take_changes(self._positions, INFINITE_FROM)
        return engine
