"""`engine_for`: the built-in engine that suits a problem, and the engines that a session keeps.

An engine holds factors that can be updated from one face to the next. It solves the problem itself
if the settings allow that. Otherwise its factors finish a backend's answer.
"""

from collections.abc import Set
from functools import lru_cache
from math import inf
from operator import attrgetter
from typing import Any, TypeAlias

from numpy import ndarray

from qpbridge import size_rules
from qpbridge.kernels.data import density
from qpbridge.kernels.dense import DenseEngine, DenseSettings
from qpbridge.kernels.finish import Mode, Options
from qpbridge.kernels.sparse import SparseEngine
from qpbridge.planning.choice import CLOSED_FORM, COMPILED, ITERATIVE
from qpbridge.planning.registry import AUTO
from qpbridge.problem import matrices as mx
from qpbridge.problem.base import Problem
from qpbridge.problem.curvature import Curvature
from qpbridge.problem.derived import derived, with_objective_matrix
from qpbridge.problem.facts import curvature_of, has_cones, is_weighted, same_matrices, structure_of
from qpbridge.problem.inputs import INFINITE_FROM
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import BYTES_PER_ENTRY
from qpbridge.problem.quadratic import QP, SOCP
from qpbridge.problem.traits import Traits
from qpbridge.size_rules import PIVOTING_FROM, is_small, iteration_limit
from qpbridge.solving.config import DEFAULTS, Config, backends_of, is_built_in
from qpbridge.solving.runs import first_route
from qpbridge.solving.sparse_engine import KeptSparseEngine

Engine: TypeAlias = DenseEngine | SparseEngine

_IN_THE_ENGINE = frozenset({"fold_weights", "proximal", "normal_equations"})  # which it does itself

_QUADRATIC = QP, SOCP

TARGET = "weighted d"  # as a change for an engine

_settings = attrgetter("backend", "tol", "abs_tol", "max_iter", "refine", "memory_limit")


def engine_for(
    problem: Problem, config: Config, kept: "KeptEngines | None"
) -> tuple[Engine | None, bool]:
    """Return the engine for a problem, if there is one, and whether it is the first to try."""
    own = config is DEFAULTS or is_built_in(config)
    if kept is not None and (engine := kept.engine(problem)) is not None:
        return engine, own
    dense = dense_engine(problem, config) if own else None
    if dense is not None and dense.usable:
        return dense, True
    # What is left is large or singular, or factors for finishing. All need the curvature measured.
    if has_cones(problem):
        return None, False
    traits, curvature = problem.traits, curvature_of(problem)
    if traits.definite:
        may_factor = dense is None  # or that has just failed
    else:
        scaled = traits.residuals > 0 or not traits.badly_scaled
        may_factor = scaled and curvature.measured is not None and not traits.indefinite
    if not may_factor:
        return None, False
    first = own and _suits_the_engine(traits, config)
    if not (first or size_rules.finishes_by_updates(traits)):
        return None, False
    dense = dense_engine(problem, config, curvature)
    return (dense, first) if dense is not None and dense.usable else (None, False)


def _suits_the_engine(traits: Traits, config: Config) -> bool:
    """With few inequalities a singular problem may have a closed form, which the engine lacks."""
    if traits.inequality_limits > 2 and is_small(traits.variables, traits.rows):
        return True
    route = first_route(traits, config, repeated=False).route
    closes = traits.definite and not size_rules.has_sparse_closed_form(traits)
    takes = COMPILED if closes else (ITERATIVE,)
    return route.backend in takes and _IN_THE_ENGINE.issuperset(route.names)


def dense_engine(
    problem: Problem, config: Config, curvature: Curvature | None = None, repeated: bool = False
) -> DenseEngine | None:
    """Factor a problem that is small and definite, or else comes with its `curvature`."""
    n, fitted = problem.n, 0
    if type(problem) is LSQ:
        ridge = problem.ridge
        fitted = len(problem.d) + n * (ridge > 0.0) if type(ridge) is float else len(problem.target)
        if not fitted or (curvature is None and fitted < n):
            return None
    elif type(problem) not in _QUADRATIC or has_cones(problem):
        return None
    if not fitted and curvature is None and problem.P is None:  # type: ignore[attr-defined]
        return None
    settings = None if config is DEFAULTS else _settings(config)
    chosen = _dense_settings(n, len(problem.h) + len(problem.b), fitted, repeated, settings)
    if chosen is None or not (
        chosen.small
        or curvature
        or (repeated and density(problem.objective_matrix) > size_rules.FULL_OBJECTIVE)
    ):
        return None
    matrix, measured, gram = problem.objective_matrix, None, None
    if curvature is not None:
        measured = curvature.measured
        gram = curvature.gram if type(curvature.gram) is ndarray else None
    engine = DenseEngine(problem, matrix, measured, gram, chosen)
    if curvature is not None and curvature.of_part < inf:
        engine.judge.independent = True
    return engine


@lru_cache(maxsize=256)
def _dense_settings(
    n: int, rows: int, fitted: int, repeated: bool, settings: tuple[Any, ...] | None
) -> DenseSettings | None:
    backend, tol, abs_tol, max_iter, refine, memory_limit = settings or _settings(DEFAULTS)
    first = backend if isinstance(backend, str) else backend[0]
    if BYTES_PER_ENTRY * n * (5 * n + rows) > memory_limit:
        return None
    # In a repeated solve, the last digits of a well-conditioned fit are too expensive.
    refine_fits = 0 < fitted * n <= size_rules.CHEAP_ENTRIES and refine and not repeated
    return DenseSettings(
        Options(Mode.CHEAP, refine_fits=refine_fits),
        tol=tol,
        abs_tol=abs_tol or inf,
        max_iter=(first in (AUTO, *COMPILED) and max_iter) or iteration_limit(n, rows),
        may_close=first != ITERATIVE,
        may_iterate=first != CLOSED_FORM,
        pivots=n >= PIVOTING_FROM,
        small=is_small(n, rows, repeated=repeated),
    )


def lasting_dense_engine(
    problem: Problem, config: Config, stacked: Set[str] = frozenset()
) -> DenseEngine | None:
    """Return one that has paid for what makes many solves faster. `stacked` matrices are dense."""
    blocks = {} if stacked & {"G", "A"} else {"G": problem.G, "A": problem.A}
    thin = {
        name: mx.sparse(M)
        for name, M in blocks.items()
        if mx.count(M) < size_rules.SPARSE_BELOW * M.shape[0] * M.shape[1]
    }
    stored = derived(problem, **thin)
    if stacked & {"P", "C"}:
        stored = with_objective_matrix(stored, mx.dense(problem.objective_matrix))
    engine = dense_engine(stored, config, repeated=True)
    if engine is not None:
        engine.expect_many_solves()
    return engine


def positions_of(problem: Problem) -> dict[str, int]:
    """Return the number of each argument among the fields of an engine."""
    vector, matrix = ("d", "C") if isinstance(problem, LSQ) else ("q", "P")
    names = (vector, "h", "h_lower", "b", "lb", "ub", matrix, "G", "A")
    positions = {name: position for position, name in enumerate(names)}
    if isinstance(problem, LSQ) and is_weighted(problem):
        positions[TARGET] = positions.pop("d")  # the engine has both with the weights folded in
        del positions["C"]
    return positions


class KeptEngines:
    """The engines of repeated solves: for the first matrices, and for the latest ones."""

    def __init__(self, problem: Problem, config: Config) -> None:
        self._first, self._config = problem, config
        self._positions = positions_of(problem)
        self._thin = size_rules.keeps_sparse_factors(
            structure_of(problem), to_finish=not is_built_in(config)
        )
        dense = None if self._thin else lasting_dense_engine(problem, config)
        self._dense = dense if dense is not None and dense.usable else None
        # Beyond that, assembled factors finish a backend's answer sooner than kept ones do.
        small = is_small(problem.n, len(problem.h) + len(problem.b), repeated=True)
        self._unused = self._dense is not None and not (small or is_built_in(config))
        self._latest: tuple[Problem, DenseEngine | None] = problem, None
        self.warm: Engine | None = None  # which found the last answer, and goes on from there
        self.sparse: KeptSparseEngine | None = None

    def analyse(self, problem: Problem) -> None:
        """Order the sparse factors, unless dense ones serve."""
        config = self._config
        traits, own = structure_of(problem), is_built_in(config)
        small = is_small(traits.variables, traits.rows + traits.residuals) and not self._thin
        suits = size_rules.solves_singular_sparsely(traits)
        suits &= backends_of(config)[0] != CLOSED_FORM
        if self._dense is None and (suits if own else not small):
            route = first_route(problem.traits, config, repeated=not own).route
            self.sparse = KeptSparseEngine(problem, config, route.seconds)

    def engine(self, problem: Problem) -> Engine | None:
        """Return an engine that holds the problem."""
        if self._dense is None:
            return None if self.sparse is None else self.sparse.engine(problem)
        if self._unused:
            return None
        latest, engine = self._latest
        if same_matrices(problem, self._first):
            engine = self._dense
        elif not same_matrices(problem, latest):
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
