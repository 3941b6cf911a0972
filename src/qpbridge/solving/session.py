"""Solves of one problem, or of many changes of one.

Two compiled loops spare a step Python's checks of the data: `RepeatedSession.solve_changed` where
only vectors change, and `BatchSession` in items.py. What they do not confirm comes to `solve`.
"""

from collections.abc import Iterable
from functools import partial
from math import inf
from threading import Lock
from time import perf_counter
from typing import cast

from qpbridge.kernels.check import Assessment, tiny_sizes
from qpbridge.kernels.data import Work, finite_copy
from qpbridge.passes.magnify import Magnified
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.search import Route
from qpbridge.problem.answers import Point, Status, is_finite
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.derived import sharing_with, with_curvature
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.facts import (
    has_cones,
    is_weighted,
    known_curvature,
    measure_within,
    same_matrices,
    same_structure,
    target_of,
)
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.solution import Solution
from qpbridge.problem.stacked import split
from qpbridge.problem.warm_starts import carried, start_from
from qpbridge.size_rules import ALWAYS_MEASURED
from qpbridge.solving.backoff import Backoff
from qpbridge.solving.cone_form import ConeForm
from qpbridge.solving.config import Config, is_built_in, overridden_by, without
from qpbridge.solving.engines import TARGET, Engine, KeptEngines
from qpbridge.solving.loop import Memory, Solve
from qpbridge.solving.results import as_solution, carried_back, failure, point_of, source_of
from qpbridge.solving.runs import FirstRoute, first_route
from qpbridge.solving.settings import Settings
from qpbridge.solving.status import status_of
from qpbridge.solving.strategies import STRATEGIES
from qpbridge.verify.ledger import charged_to

_OPTIMAL, _INFEASIBLE = Status.OPTIMAL, Status.INFEASIBLE


def save(problems: Iterable[Problem], config: Config) -> None:
    """Record problems before they are solved, so that one on which a backend crashes is kept."""
    from qpbridge.formats.recording import record  # on first use, to keep the import short

    assert config.record
    record(problems, config.record)


def first_guess(problem: Problem, config: Config) -> Point | None:
    require_problem(problem)
    return start_from(problem, config.warm_start, source_of(config.warm_start))


class Session(Memory):
    """Keeps nothing, so one serves every `solve`."""

    counted: int | None = None  # for `least_norm`: a model's own variables, which come first

    def solve(
        self,
        problem: Problem,
        config: Config,
        start: Point | None = None,
        began: float | None = None,
        by_engine: Assessment | None = None,
        work: Work | None = None,
    ) -> Solution:
        """Without `began` the solve begins here, and so is recorded and takes `warm_start`."""
        if began is None:
            if config.record:
                save([problem], config)
            began = perf_counter()
            start = None if config.warm_start is None else first_guess(problem, config)
        work = work or Work(config.time_limit, began, config.max_attempts)
        if config.least_norm:
            from qpbridge.solving.least_norm import of_least_norm  # on first use, as in `save`

            found = self.solve(problem, without(config, "least_norm"), start, began, work=work)
            again = partial(Session().solve, began=began, work=work)
            with charged_to(work):
                return of_least_norm(problem, found, config, again, self.counted)
        if tiny_sizes(problem) and (tiny := Magnified.of(problem)):
            config = overridden_by(config, Config(abs_tol=tiny.tolerance(config.abs_tol)))
            found = self.solve(tiny.problem, config, tiny.guess(start), began, work=work)
            return tiny.with_own_residuals(carried_back(found, tiny, tiny.name))
        large = problem.n > ALWAYS_MEASURED
        if large and not measure_within(problem, work.deadline, config.memory_limit):
            return failure("the time limit was reached, before any run", perf_counter() - began)
        if has_cones(problem) and (form := self._form_of(problem)).steps:
            return self._in_form(form, config, start, began, work)
        solve = Solve(problem, config, work, STRATEGIES, self, start)
        solve.by_engine = by_engine
        return solve.run().solution(began)

    def _in_form(
        self, form: ConeForm, config: Config, start: Point | None, began: float, work: Work
    ) -> Solution:
        start = form.forward(start) if start else None
        found = Solve(form.problem, config, work, STRATEGIES, self, start).run()
        if found.status is _INFEASIBLE and form.without_interior.any() and work.runs_left:
            # The cones as stated may have a certificate too, which is the plainer one.
            stated = Solve(form.source, config, work, STRATEGIES).run()
            if stated.status is _INFEASIBLE:
                return stated.solution(began)
        return form.restore(found.solution(began))

    def _form_of(self, problem: Problem) -> ConeForm:
        return ConeForm.of(problem)


class RepeatedSession(Session):
    """Solves changes of one problem, each from the last answer.

    With `defer_analysis` the first solve pays for none, since there may be no second one.
    """

    engines: KeptEngines

    def __init__(
        self, problem: Problem, config: Config, start: Point | None, *, defer_analysis: bool = False
    ) -> None:
        self.problem, self.config, self._lock = problem, config, Lock()
        self.engines = KeptEngines(problem, config)
        self._pipelines: dict[tuple[str, tuple[str, ...]], Pipeline] = {}
        self._latest, self._own = problem, is_built_in(config)
        # The last optimal point and its problem. The compiled loop leaves its own in `_confirmed`.
        self._last, self._confirmed = (start, problem), cast("Assessment | None", None)
        self._accuracy, self._looser = inf, Backoff()  # of the last answer, if it is unrefined
        self._work = Work(config.time_limit)  # of the compiled loop
        self._solves_until_analysis = 2 if defer_analysis else 0
        self._ready: Engine | None = None  # one that takes changes without Python's checks
        self._planned: tuple[Problem, bool, FirstRoute] | None = None
        self._weighted = problem if isinstance(problem, LSQ) and is_weighted(problem) else None
        self._form: ConeForm | None = None
        self.warm_cones = Backoff()
        if not defer_analysis:
            self._analyse(problem)

    def solve_changed(self, changes: dict[str, object], own: Config | None = None) -> Solution:
        """`own` has the `time_limit` or the `warm_start` of this step alone."""
        config, work, guess = self.config, self._work, None
        if config.record:
            save([self.problem.replace(**changes)], config)
        began = perf_counter()
        if own is not None:
            config, guess = overridden_by(config, own), own.warm_start
            work = Work(config.time_limit, began)
        with self._lock:
            engine = self._ready if guess is None else None
            given = changes if self._weighted is None else _with_target(self._weighted, changes)
            found = None if engine is None else engine.solve(given, work, True)
            status = status_of(found)
            if status is _OPTIMAL:
                self._confirmed = found
            elif status is not _INFEASIBLE:
                for name in changes.keys() & Settings.__annotations__.keys():
                    raise ProblemError(f"{name} is a setting of `prepare`, and holds for all steps")
                problem = self.problem.replace(**changes)
                start = start_from(problem, guess, source_of(guess))
                if start is not None:
                    self.engines.warm = None
                return self._step(problem, config, start, began, found)
            return as_solution(status, found, self.problem, perf_counter() - began)

    def solve_other(self, problem: Problem, spent: float = 0.0) -> Solution:
        """Solve a problem of the same class, on which a batch's engine has `spent` some seconds."""
        if self.config.record:
            save([problem], self.config)
        with self._lock:
            return self._step(problem, self.config, None, perf_counter() - spent)

    def _step(
        self,
        problem: Problem,
        config: Config,
        start: Point | None,
        began: float,
        by_engine: Assessment | None = None,
    ) -> Solution:
        problem, self._ready = sharing_with(problem, self._latest, self.problem), None
        if self._solves_until_analysis == 1:
            self._analyse(problem)
        as_first, as_latest = (same_matrices(problem, p) for p in (self.problem, self._latest))
        if as_latest and (known := known_curvature(self._latest)):
            problem = with_curvature(problem, known)
        # A route that condenses pays off only if it is the one in use, and its matrices stay.
        self.repeated = not self._own and self._solves_until_analysis < 2
        self.repeated &= as_first or as_latest
        try:
            solution = self.solve(problem, config, start or self._start(problem), began, by_engine)
        except BaseException:  # a backend stopped half-way may be in any state
            self._pipelines.clear()
            raise
        self._latest = problem
        self._solves_until_analysis = max(self._solves_until_analysis - 1, 0)
        if solution.status is _OPTIMAL:
            self._last, self._confirmed = (point_of(solution), problem), None
            if not config.refine:
                self._note_accuracy(solution)
        plain = not (config.verbose or config.least_norm or self._solves_until_analysis)
        if self.engines.warm is not None and as_first and plain and not tiny_sizes(problem):
            self._ready = self.engines.ready_for_changes(self.engines.warm)
        return solution

    def _start(self, problem: Problem) -> Point | None:
        """Return the last optimal point, with the multipliers of the rows that stay."""
        if self._confirmed is not None:  # whose x is the caller's, who may have changed it
            point = split(self.problem, self._confirmed.answer.copy())
            self._last, self._confirmed = (point if is_finite(point) else None, self.problem), None
        last, source = self._last
        return carried(last, source, problem) if last and source.n == problem.n else None

    def unrefined(self, accuracies: tuple[float, ...]) -> tuple[float, ...]:
        """Start at the accuracy that the last step needed, and now and then at a looser one."""
        tight = tuple(each for each in accuracies if each <= self._accuracy)
        return accuracies if self._looser.may_try() or not tight else tight

    def _note_accuracy(self, solution: Solution) -> None:
        first, last = solution.attempts[0], solution.attempts[-1]
        self._accuracy = last.accuracy
        if last.accuracy < first.accuracy:
            self._looser.note_failure(lasting=True)

    def _form_of(self, problem: Problem) -> ConeForm:
        self._form = ConeForm.of(problem, self._form)
        return self._form

    def first_route(self, problem: Problem, config: Config) -> FirstRoute:
        planned = self._planned
        if not (planned and planned[1] == self.repeated and same_structure(planned[0], problem)):
            planned = self._planned = problem, self.repeated, super().first_route(problem, config)
        return planned[2]

    def pipeline(self, route: Route) -> Pipeline:
        kept = self._pipelines.get(key := (route.backend, route.names))
        if kept is None or (kept.route is not route and kept.route.passes != route.passes):
            kept = self._pipelines[key] = Pipeline(route, repeated=True)
        return kept

    def _analyse(self, problem: Problem) -> None:
        """Do now what the first solve would: order the sparse factors, or rewrite the problem."""
        self.engines.analyse(problem)
        if not (self._own and self.engines.engine(problem)):
            route = first_route(problem.traits, self.config, repeated=not self._own).route
            self.pipeline(route).rewrite_all(problem)


def _with_target(problem: LSQ, changes: dict[str, object]) -> dict[str, object]:
    """Return changes as an engine takes them, which holds a fit with its weights folded in."""
    d = finite_copy(changes.get("d"), 1)
    if d is None or len(d) != len(problem.d):
        return changes
    return {name: v for name, v in changes.items() if name != "d"} | {TARGET: target_of(problem, d)}
