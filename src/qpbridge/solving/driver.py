"""The driver: after a first answer that was not proved, the cheapest remedy again and again."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from math import inf
from time import perf_counter

import numpy as np

from qpbridge.planning.choice import choose
from qpbridge.planning.search import Route
from qpbridge.problem.answers import Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.solution import Solution, Timings, descriptions
from qpbridge.solving import remedies
from qpbridge.solving.config import Config
from qpbridge.solving.evidence import assumption
from qpbridge.solving.remedies import Need, Offer, Remedy, Situation
from qpbridge.solving.runs import Pipelines
from qpbridge.solving.statement import Statement
from qpbridge.solving.trials import CLAIMS_NO_SOLUTION, FirstTry, Role, Trials
from qpbridge.verify.kkt import current_deadline


class Driver:
    """One solve of one problem."""

    def __init__(
        self,
        problem: Problem | Statement,
        config: Config,
        began: float,
        *,
        role: Role = Role.ANSWER,
        pipelines: Pipelines | None = None,
        repeated: bool = False,
        most_runs: float = inf,
    ) -> None:
        if not isinstance(problem, Statement):
            problem = Statement.first(problem, cost=role is not Role.FEASIBLE_POINT)
        self.trials = Trials(problem, config, began, _solve_other, role=role, pipelines=pipelines)
        self.evidence, self._began, self._most_runs = self.trials.evidence, began, most_runs
        self._rules = config.rules._replace(repeated=repeated)

    def solve(self, start: Point | None = None, made: FirstTry | None = None) -> Solution:
        """Go on from a run that was `made`, or else begin with the first route."""
        trials, evidence = self.trials, self.evidence
        # Backends return garbage at times, and the check is what deals with it.
        with np.errstate(all="ignore"), ExitStack() as restore:
            restore.callback(current_deadline.reset, current_deadline.set(trials.deadline))
            others = choose(trials.config.backends, trials.first.problem.traits, self._rules)
            planned = next(others)
            if evidence.find_contradiction():
                return self._solution(planned)
            job = trials.job(planned, self._rules, start)
            if made is None:
                trials.run(job)
            else:
                tighter = (a for a in job.accuracies if a != made.ran.accuracy)
                job = job._replace(pipeline=made.pipeline, accuracies=(made.ran.accuracy, *tighter))
                trials.weigh(job, made.ran, made.quick)
            situation = Situation(trials, planned, cache(lambda: [planned, *others]), self._rules)
            table = [kind(situation) for kind in remedies.REMEDIES]
            while (offer := self._cheapest(table)) is not None:
                offer.act()
            return self._solution(planned)

    def _need(self) -> Need | None:
        trials, evidence = self.trials, self.evidence
        found = trials.auxiliary and evidence.feasible_point is not None and not evidence.may_miss
        if found or len(trials.attempts) >= self._most_runs or perf_counter() >= trials.deadline:
            return None
        if evidence.exhausted:
            return None
        if evidence.may_be_rounded:
            return Need.LAST_OPINION
        if evidence.is_doubtful:
            spent = trials.runs_in_doubt >= trials.effort.second_opinions
            return Need.LAST_OPINION if spent else Need.SECOND_OPINION
        if evidence.is_unexamined:
            return Need.EXAMINATION
        return None if evidence.is_final else Need.PROOF

    def _cheapest(self, table: Sequence[Remedy]) -> Offer | None:
        need, last, best = self._need(), self.trials.last, None
        for remedy in table:
            offer = remedy.offer(last) if last and need in remedy.needs else None
            if offer is not None and (best is None or offer.seconds < best.seconds):
                best = offer
                if offer.seconds == 0.0:
                    break
        return best

    def _solution(self, planned: Route) -> Solution:
        trials, evidence, author = self.trials, self.evidence, self.trials.author
        status, message = evidence.status, evidence.message
        if status is None:
            timed_out = perf_counter() >= trials.deadline
            far_off = evidence.best.report.far_off if evidence.best else ""
            status = author.status if author else Status.INACCURATE
            status = Status.INACCURATE if status is Status.OPTIMAL or far_off else status
            status = Status.LIMIT if timed_out or trials.stopped_by_caller else status
            failure = author.message if author else ""
            cause = far_off or failure or "a ray was found, but no feasible point"
            message = ("the time limit was reached; " if timed_out else "") + cause
        best = None if status in CLAIMS_NO_SOLUTION else evidence.best
        x, y, z, z_box, z_cone = (part + 0.0 for part in best.point.parts) if best else [None] * 5
        return Solution(
            status=status,
            x=x,
            objective=best.report.objective if best else None,
            y=y,
            z=z,
            z_box=z_box,
            z_cone=z_cone if z_cone is None else evidence.scaling.restore(z_cone),
            residuals=best.report.residuals if best else None,
            certificate=evidence.certificate,
            backend=author.backend if author else planned.backend,
            route=author.route if author else (),
            attempts=tuple(trials.attempts),
            timings=Timings(perf_counter() - self._began, trials.backend_seconds),
            message="; ".join(filter(None, (message, assumption(trials.problem)))),
            **descriptions(trials.problem),
        )


def _solve_other(problem: Problem, config: Config, role: Role, at_hand: Point | None) -> Trials:
    driver = Driver(problem, config, perf_counter(), role=role)
    if at_hand is None or not driver.trials.accepts(at_hand):
        driver.solve()
    return driver.trials
