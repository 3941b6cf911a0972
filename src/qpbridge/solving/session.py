"""The way from a problem to its solution.

1. A built-in engine solves it, if the settings allow one and `engine_for` finds one. No engine
   takes cones, but in repeated solves the finisher does, from the last answer.
2. Otherwise, or if that fails, the first route runs, and the finisher makes its answer exact.
3. What the judge has not settled by then goes to the driver.

Two loops take step 1 without Python's checks of the data, and come here for the rest:
`RepeatedSession.solve_changed` where only vectors change, and `BatchSession` in items.py.
"""

from math import inf
from threading import Lock
from time import perf_counter

from qpbridge.kernels.check import Judge
from qpbridge.kernels.data import finite_copy
from qpbridge.kernels.finish import Result
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.registry import AUTO
from qpbridge.problem.answers import Point, Status, sizes
from qpbridge.problem.base import Problem
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.solution import Solution
from qpbridge.solving.cone_form import ConeForm
from qpbridge.solving.config import Config
from qpbridge.solving.driver import Driver
from qpbridge.solving.engines import TARGET, Engine, KeptEngines, engine_for
from qpbridge.solving.pauses import Pauses
from qpbridge.solving.results import as_solution, point_of
from qpbridge.solving.runs import FirstRoute, Pipelines, Run, announce, first_route, run
from qpbridge.solving.statement import Statement
from qpbridge.solving.trials import FirstTry
from qpbridge.verify.refine import NO_BUDGET, WARM_BUDGET, Quick, refine_quickly

_OPTIMAL, _NO_CHANGES = Status.OPTIMAL, dict[str, object]()


class Session:
    """Keeps nothing, so one serves every `solve`. `RepeatedSession` fills in what is kept."""

    kept: KeptEngines | None = None
    pipelines: Pipelines | None = None
    pauses: Pauses | None = None  # of the quick way with cones
    repeated = False  # whether a route may pay for a set-up that later solves gain from

    def solve(
        self,
        problem: Problem,
        config: Config,
        start: Point | None,
        began: float,
        failed: bool,
        formed: bool = False,
    ) -> Solution:
        """`failed`: the engine has tried this problem. `formed`: it is in its `ConeForm`."""
        deadline = inf if config.time_limit is None else began + config.time_limit
        engine, goes_first = engine_for(problem, config, self.kept)
        result, ran = None, None
        if engine is None and problem.has_cones and not formed:
            if (form := self._form_of(problem)).steps:
                return self._in_form(form, config, start, began)
        elif engine is not None and goes_first and not failed and began < deadline:
            if start is not None and not (self.kept and self.kept.warm is engine):
                engine.start_from(start)
            result = engine.solve(_NO_CHANGES, deadline)
        if self.kept is not None:
            self.kept.warm = engine if result is not None and result.proved else None
        if result is None or not result.proved:
            if self.kept and self.kept.sparse and engine is not None and goes_first:
                self.kept.sparse.pauses.note_failure()
            found = self._by_route(problem, config, engine, goes_first, start, began, deadline)
            if isinstance(found, Solution):
                return found
            result, ran = found
        solution = as_solution(result, problem, config.tol, perf_counter() - began, ran)
        if config.verbose:
            announce(solution.attempts[0])
        return solution

    def _by_route(
        self,
        problem: Problem,
        config: Config,
        engine: Engine | None,
        went_first: bool,
        start: Point | None,
        began: float,
        deadline: float,
    ) -> tuple[Result, Run | None] | Solution:
        """Return what the judge has settled after the first run, or else the driver's solution."""
        given, statement, pauses = problem, None, None
        if engine is None and problem.has_cones:
            statement = Statement.first(problem)
            given, start = statement.problem, statement.carried(start) if start else None
            if start and config.refine and self.pauses and self.pauses.takes_turn():
                pauses = self.pauses
            if (
                pauses
                and start
                and config.is_built_in
                and config.backends[0] == AUTO
                and began < deadline
            ):
                tolerances = config.tol, config.abs_tol
                warm = refine_quickly(statement.scaling, start, WARM_BUDGET, *tolerances, deadline)
                if warm.proved:
                    return warm.in_stated_terms(), None
                pauses.note_failure()
                pauses = None
        first = self._first_route(given, config)
        route, accuracy = first.route, first.accuracy
        if (
            first.may_contradict
            and (engine.judge if engine else Judge(given, 1.0, inf)).contradiction() >= 0
        ):
            return Driver(problem, config, began).solve()
        # The finisher corrects a wrong face for less than a backend's last digits cost.
        rough = config.refine and (
            engine is not None or first.suits_a_rough_run or pauses is not None
        )
        if rough:
            accuracy = first.rough_accuracy_if_large if engine is None else first.rough_accuracy
        pipeline = Pipeline(route) if self.pipelines is None else self.pipelines.of(route)
        ran = run(pipeline, given, config, accuracy, start, deadline, rough=rough)

        point, quick = ran.answer, None
        if point is not None:
            # An accurate answer with cones gets what it would get from `solve`.
            one_of_many = self.kept is not None and (rough or statement is None)
            budget = first.budget_if_repeated if one_of_many else first.budget
            budget = budget if config.refine else NO_BUDGET
            if engine is None:  # the finisher assembles and factors each face
                statement = statement or Statement.first(problem)
                tolerances = config.tol, config.abs_tol
                quick = refine_quickly(statement.scaling, point, budget, *tolerances, deadline)
                if quick.proved:
                    return quick.in_stated_terms(), ran
            else:
                result = engine.finish_from(
                    point, budget, deadline, config.refine and not went_first
                )
                if result.proved:
                    return result, ran
                statement = Statement.first(problem)
                quick = Quick(statement.scaling, result, proved=False)
        elif engine is not None and not (went_first or ran.capped) and perf_counter() < deadline:
            proof = engine.solve(_NO_CHANGES, deadline)  # the quickest way to a certificate
            if proof is not None and proof.infeasible:
                return proof, ran

        if self.kept is not None and self.kept.sparse is not None and engine and not went_first:
            pauses = self.kept.sparse.pauses
        if pauses is not None:
            pauses.note_failure()
        driver = Driver(
            statement or problem, config, began, pipelines=self.pipelines, repeated=self.repeated
        )
        # A pass that iterates takes one step in a rough run, which the driver must then repeat.
        cut_short = rough and any(step.iterates for step in route.passes)
        return driver.solve(start, None if cut_short else FirstTry(ran, quick, pipeline))

    def _in_form(
        self, form: ConeForm, config: Config, start: Point | None, began: float
    ) -> Solution:
        start = form.forward(start) if start else None
        found = self.solve(form.problem, config, start, began, failed=False, formed=True)
        if found.status is Status.INFEASIBLE and form.without_interior.any():
            # The cones as stated may have a certificate too, which is the plainer one.
            stated = Driver(form.source, config, began).solve()
            if stated.status is Status.INFEASIBLE:
                return stated
        return form.restore(found)

    def _form_of(self, problem: Problem) -> ConeForm:
        return ConeForm.of(problem)

    def _first_route(self, problem: Problem, config: Config) -> FirstRoute:
        return first_route(problem.traits, config, repeated=self.repeated)


class RepeatedSession(Session):
    """Solves changes of one problem, each from the last answer.

    With `defer_analysis` the first solve pays for none, since there may be no second one.
    """

    kept: KeptEngines
    pipelines: Pipelines

    def __init__(
        self, problem: Problem, config: Config, start: Point | None, *, defer_analysis: bool = False
    ) -> None:
        self.problem, self.config, self._tol, self._lock = problem, config, config.tol, Lock()
        self.kept, self.pipelines = KeptEngines(problem, config), Pipelines()
        self._latest, self._last, self._own = problem, start, config.is_built_in
        self._time_limit = inf if config.time_limit is None else config.time_limit
        self._solves_until_analysis = 2 if defer_analysis else 0
        self._ready: Engine | None = None  # one that takes changes without Python's checks
        self._planned: tuple[Problem, bool, FirstRoute] | None = None
        self._weighted = problem if isinstance(problem, LSQ) and problem.is_weighted else None
        self._form: ConeForm | None = None
        self.pauses = Pauses()
        if not defer_analysis:
            self._analyse(problem)

    def solve_changed(self, changes: dict[str, object]) -> Solution:
        began = perf_counter()
        with self._lock:
            engine = self._ready
            given = changes if self._weighted is None else _with_target(self._weighted, changes)
            result = None if engine is None else engine.solve(given, began + self._time_limit)
            if result is not None and result.proved:
                return as_solution(result, self.problem, self._tol, perf_counter() - began)
            return self._step(self.problem.replace(**changes), began, failed=result is not None)

    def solve_other(self, problem: Problem) -> Solution:
        """Solve a problem of the same class that nobody else holds yet."""
        with self._lock:
            return self._step(problem, perf_counter(), failed=False)

    def _step(self, problem: Problem, began: float, *, failed: bool) -> Solution:
        problem, self._ready = problem.sharing_with(self._latest, self.problem), None
        if self._solves_until_analysis == 1:
            self._analyse(problem)
        as_first = problem.same_matrices(self.problem)
        # A route that condenses pays off only if it is the one in use, and its matrices stay.
        self.repeated = not self._own and self._solves_until_analysis < 2
        self.repeated &= as_first or problem.same_matrices(self._latest)
        start = self._last
        if start is not None and list(map(len, start.parts)) != list(sizes(problem).values()):
            start = None
        try:
            solution = self.solve(problem, self.config, start, began, failed)
        except BaseException:  # a backend stopped half-way may be in any state
            self.pipelines.clear()
            raise
        self._latest = problem
        self._solves_until_analysis = max(self._solves_until_analysis - 1, 0)
        if solution.status is _OPTIMAL:
            self._last = point_of(solution)
        quiet = not (self.config.verbose or self._solves_until_analysis)
        if self.kept.warm is not None and as_first and quiet:
            self._ready = self.kept.ready_for_changes(self.kept.warm)
        return solution

    def _form_of(self, problem: Problem) -> ConeForm:
        self._form = ConeForm.of(problem, self._form)
        return self._form

    def _first_route(self, problem: Problem, config: Config) -> FirstRoute:
        planned = self._planned
        if not (planned and planned[1] == self.repeated and planned[0].same_structure(problem)):
            planned = self._planned = problem, self.repeated, super()._first_route(problem, config)
        return planned[2]

    def _analyse(self, problem: Problem) -> None:
        """Do now what the first solve would: order the sparse factors, or rewrite the problem."""
        self.kept.analyse(problem)
        if not (self._own and self.kept.engine(problem)):
            route = first_route(problem.traits, self.config, repeated=not self._own).route
            self.pipelines.of(route).rewrite_all(problem)


def _with_target(problem: LSQ, changes: dict[str, object]) -> dict[str, object]:
    """Return changes as an engine takes them, which holds a fit with its weights folded in."""
    d = finite_copy(changes.get("d"), 1)
    if d is None or len(d) != len(problem.d):
        return changes
    return {name: v for name, v in changes.items() if name != "d"} | {TARGET: problem.target_of(d)}
