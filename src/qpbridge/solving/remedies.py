"""What the driver can do about an answer that is not proved. `REMEDIES` is the table.

Each remedy looks at the trials so far, and offers its next step with an estimate of the cost.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from qpbridge.planning.choice import alternative_routes
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.search import Route, Rules, best_route
from qpbridge.problem.answers import Outcome, Point, Status
from qpbridge.problem.blocks import Blocks, Part
from qpbridge.problem.errors import UnsupportedError
from qpbridge.problem.lsq import LSQ
from qpbridge.size_rules import effort_for, groups_of
from qpbridge.solving.evidence import nearest_point_problem, steepest_ray_problem, widened_problem
from qpbridge.solving.trials import CLAIMS_NO_SOLUTION, Job, Role, Trial, Trials

# What a remedy is taken to cost, in runs of the first route or of the backend concerned.
BLOCKS, REPEATING, DIAGNOSIS, OTHER_ROUTES = 10.0, 10.0, 15.0, 20.0
# A backend gets no further route once the planner's estimates of its runs add up to this.
BACKEND_BUDGET = 30.0
# Each move of the origin gains the backend's digits again, and each balance of the cones some more.
MOST_RESTATEMENTS = 3
# Rounded bounds are moved out by this share of `tol`.
WIDENING = 0.1


class Need(Enum):
    PROOF = auto()  # no status is proved
    SECOND_OPINION = auto()  # the answer passes, but is in doubt
    LAST_OPINION = auto()  # the same, when the budget allows no further run
    EXAMINATION = auto()  # it passes, and the budget allowed no look for reasons to doubt it


class Offer(NamedTuple):
    seconds: float
    act: Callable[[], None]


class Situation(NamedTuple):
    """`routes` searches for the best route to each backend, and has the `planned` one first."""

    trials: Trials
    planned: Route
    routes: Callable[[], list[Route]]
    rules: Rules


class Remedy(ABC):
    """`needs` lists what it is for."""

    needs: ClassVar = frozenset({Need.PROOF, Need.SECOND_OPINION})

    def __init__(self, situation: Situation) -> None:
        self.trials, self.planned, self.routes, self.rules = situation

    @abstractmethod
    def offer(self, last: Trial) -> Offer | None: ...

    def _cost_of_repeating(self, last: Trial) -> float:
        """A backend that did not converge on a large problem lets the next one go first."""
        hopeful = last.ran.outcome.status is Status.OPTIMAL or self.trials.effort.cheap_faces
        return 0.0 if hopeful else REPEATING * last.ran.route.seconds


class IndependentBlocks(Remedy):
    """Solve independent parts one by one, so that none has less effort for its neighbours' size."""

    needs = frozenset(Need)

    @cached_property
    def _parts(self) -> list[Part]:
        problem = self.trials.problem
        blocks = Blocks.of(problem)
        groups = groups_of(np.bincount(blocks.x), blocks.entries)
        return [Part(problem, blocks, groups == k) for k in np.unique(groups) if np.ptp(groups)]

    def offer(self, last: Trial) -> Offer | None:
        trials = self.trials
        if trials.auxiliary or trials.stopped_by_caller or trials.config.via or not self._parts:
            return None
        return Offer(BLOCKS * self.planned.seconds if trials.effort.cheap_faces else 0.0, self._act)

    def _act(self) -> None:
        trials, parts, self._parts = self.trials, self._parts, []
        point = trials.evidence.stated_point
        solved: list[tuple[Part, Trials]] = []
        for part in sorted(parts, key=lambda part: part.problem.n):
            # A cheap part is solved as it would be alone. Another keeps an answer that passes.
            keeps = not effort_for(part.problem.structure).cheap_faces
            at_hand = part.take(point) if point and keeps else None
            try:
                solved.append((part, trials.part(part.problem, trials.config, at_hand)))
            except UnsupportedError:
                return
            if solved[-1][1].evidence.status is Status.INFEASIBLE:
                break
        trials.adopt_parts(solved)


class Diagnosis(Remedy):
    """Compute the certificate that no backend gave, on any backend.

    It comes at once after a claim without a proof, or a ray without a feasible point. Where a
    contradiction is below `tol`, it looks for the point that passes all the same.
    """

    needs, done, widened = Remedy.needs | {Need.LAST_OPINION}, False, False

    def offer(self, last: Trial) -> Offer | None:
        trials = self.trials
        outcome = last.ran.outcome
        # A backend that counts no iterations can only guess that the caller's cap has stopped it.
        guessed = last.ran.capped and not outcome.iterations
        urgent = outcome.status in CLAIMS_NO_SOLUTION or guessed or trials.evidence.ray is not None
        if trials.evidence.may_be_rounded:
            return None if self.widened else Offer(0.0, self._widen)
        if self.done or trials.auxiliary or (trials.stopped_by_caller and not urgent):
            return None
        return Offer(0.0 if urgent else DIAGNOSIS * self.planned.seconds, self._act)

    def _act(self) -> None:
        trials, evidence, problem = self.trials, self.trials.evidence, self.trials.problem
        self.done = True
        evidence.adopt(trials.helper(nearest_point_problem(problem)))
        may_fall = not (isinstance(problem, LSQ) or problem.traits.definite)
        unknown = evidence.farkas is None and evidence.ray is None
        if may_fall and unknown and evidence.feasible_point is not None:
            best = trials.helper(steepest_ray_problem(evidence.constraints)).best
            if best is not None:
                evidence.weigh_certificate(Outcome(Status.UNBOUNDED, best.point), evidence.scaling)
        if evidence.status in CLAIMS_NO_SOLUTION:
            trials.record()

    def _widen(self) -> None:
        trials, problem, self.widened = self.trials, self.trials.problem, True
        wide = trials.part(
            widened_problem(problem, WIDENING * trials.config.tol), trials.config, role=Role.WIDENED
        )
        point, m = wide.evidence.stated_point, len(problem.h)
        if point is not None and wide.evidence.status is Status.OPTIMAL:
            trials.adopt(wide, replace(point, z=point.z[:m], y=point.z[m:]))


class Restatement(Remedy):
    """Balance the cones anew, or move the origin, where the last answer shows how."""

    def offer(self, last: Trial) -> Offer | None:
        job = last.job
        if last.ran.capped or job.restatements >= MOST_RESTATEMENTS or self.trials.is_rough(job):
            return None
        better = job.statement.improved(last.checked, self.trials.evidence.feasible_point)
        if better is None:
            return None
        route = best_route((last.ran.route.backend,), better.problem.traits, job.rules)
        if route is None:
            return None
        again = job._replace(statement=better, restatements=job.restatements + 1)
        if better.origin is None:
            again = again._replace(pipeline=self.trials.pipeline(route), start=None, unshifted=None)
        else:
            unshifted = job.unshifted or job
            again = again._replace(
                pipeline=Pipeline(route), start=_start(last), unshifted=unshifted
            )
        return Offer(self._cost_of_repeating(last), partial(self.trials.run, again))


class Accuracy(Remedy):
    """Ask the same route for more digits."""

    def offer(self, last: Trial) -> Offer | None:
        job = last.job
        if len(job.accuracies) == 1 or last.ran.outcome.status in (Status.LIMIT, Status.FAILED):
            return None
        tighter = (job.unshifted or job)._replace(
            accuracies=job.accuracies[1:], start=_start(last), restatements=job.restatements
        )
        return Offer(self._cost_of_repeating(last), partial(self.trials.run, tighter))


class OtherBackend(Remedy):
    """Go on to the next backend of a list, or of the automatic ones."""

    tried = 1

    def offer(self, last: Trial) -> Offer | None:
        routes = self.routes()[: self.tried + 1]
        if len(routes) == self.tried:
            return None
        return Offer(_cost(routes), partial(self._act, self.trials.job, routes[-1]))

    def _act(self, job: Callable[[Route, Rules], Job], route: Route) -> None:
        self.tried += 1
        self.trials.run(job(route, self.rules))


class OtherRoute(Remedy):
    """Reach a backend with one more pass, or without one of its passes."""

    backend, spent, counted = 0, 0.0, 0
    others: Iterator[tuple[Route, Rules]] | None = None

    def offer(self, last: Trial) -> Offer | None:
        if self.backend == len(self.routes()) or self.trials.stopped_by_caller:
            return None
        return Offer(OTHER_ROUTES * _cost(self.routes()[: self.backend + 1]), self._act)

    def _act(self) -> None:
        trials = self.trials
        if self.others is None:
            best, self.spent = self.routes()[self.backend], 0.0
            self.others = alternative_routes(best, trials.first.problem.traits, self.rules)
        elif trials.last is not None:
            self.spent += trials.last.ran.route.seconds * (len(trials.attempts) - self.counted)
        found, self.counted = next(self.others, None), len(trials.attempts)
        if found is None or self.spent > BACKEND_BUDGET:
            self.backend, self.others = self.backend + 1, None
        else:
            trials.run(trials.job(*found))


def _cost(routes: list[Route]) -> float:
    """Return that of the last, but no less than of those before, so backends keep their order."""
    return max(route.seconds for route in routes)


def _start(last: Trial) -> Point | None:
    return None if last.ran.outcome.status in CLAIMS_NO_SOLUTION else last.ran.outcome.point


# The driver takes the cheapest offer, and of equal ones the first.
REMEDIES: tuple[type[Remedy], ...] = (
    Diagnosis,
    Restatement,
    Accuracy,
    IndependentBlocks,
    OtherBackend,
    OtherRoute,
)
