"""What a pass is, and the record that it leaves."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import sqrt
from typing import ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar

from qpbridge.problem.answers import Outcome, Point, Status, point_from
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.errors import NonConvexError, UnsupportedError
from qpbridge.problem.facts import same_structure
from qpbridge.problem.immutable import cached_property
from qpbridge.problem.matrices import EPS
from qpbridge.problem.solution import Solution
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.problem.traits import Traits
from qpbridge.verify.certificates import checked_farkas

# Rough speeds of one core, in seconds. Only ratios between routes matter.
PER_PASS = 1e-4
PER_ENTRY = 1e-8  # copied or rearranged
PER_FLOP = 1e-10  # inside dense BLAS
PER_SPARSE_FLOP = 2e-9

# The rest of a route: it takes a problem and a warm start.
Rest: TypeAlias = Callable[[Problem, Point | None], Outcome]

Source = TypeVar("Source", bound=Problem, covariant=True)


_CARRIERS = {Status.INFEASIBLE: "back_farkas", Status.UNBOUNDED: "back_ray"}


class Forecast(NamedTuple):
    """What a pass would yield, and at what price.

    Attributes:
        traits: Those of the rewritten problem.
        reason: What the pass does, for a printed `Plan`.
        seconds: Its estimated time.
        dense_entries: The numbers in the dense matrices that it allocates.
        risk: The chance that it costs so much accuracy that the answer fails the check.

    Examples:
        >>> import qpbridge as qb
        >>> qb.passes.ResidualSlack().forecast(qb.LSQ([[1], [2]], [1, 1]).traits).traits.variables
        3
    """

    traits: Traits
    reason: str
    seconds: float = 0.0
    dense_entries: int = 0
    risk: float = 0.0


@dataclass(frozen=True, eq=False)
class Rewrite(ABC, Generic[Source]):
    """A pass applied to `source`.

    The fields of a subclass hold the work done on matrices. `build` sends the vectors through
    them, so that `update` can reuse that work for new vectors.

    Attributes:
        source: The problem before the pass.

    Examples:
        >>> import qpbridge as qb
        >>> rewrite = qb.passes.BoundsToRows().apply(qb.QP([[1]], [-3], ub=1))
        >>> rewrite.restore(qb.solve(rewrite.problem)).z_box
        array([2.])
    """

    source: Source

    @cached_property
    def problem(self) -> Problem:
        """The rewritten problem."""
        return self.build()

    def restore(self, answer: Point | Solution) -> Point:
        """Carry a solution of the rewritten problem back to the source."""
        return self.back(point_from(self.problem, answer, "answer"))

    def restore_outcome(self, outcome: Outcome) -> Outcome:
        """Carry a solution, a Farkas certificate or a ray back, whichever the status says."""
        if outcome.point is None:
            return outcome
        point = getattr(self, _CARRIERS.get(outcome.status, "back"))(outcome.point)
        if point is outcome.point:
            return outcome
        return Outcome(outcome.status, point, outcome.iterations, outcome.message)

    def restore_objective(self, value: float) -> float:
        """Return the source's optimal value, given that of the rewritten problem."""
        return value

    @abstractmethod
    def forward(self, point: Point) -> Point:
        """Carry a warm start from the source to the rewritten problem."""

    def update(self, source: Problem) -> Self | None:
        """Return this rewrite for a source with new vectors, or None if it must be done anew."""
        return replace(self, source=source) if same_structure(self.source, source) else None  # type: ignore[arg-type]

    def run(self, rest: Rest, start: Point | None) -> Outcome:
        """Solve the source by the rest of the route. A pass may call it many times, or never."""
        return self.restore_outcome(rest(self.problem, self.forward(start) if start else None))

    @abstractmethod
    def build(self) -> Problem:
        """Make the rewritten problem. `problem` keeps the result."""

    @abstractmethod
    def back(self, point: Point) -> Point:
        """Carry a solution back. `restore` is this, for input that has not been checked."""

    def back_farkas(self, point: Point) -> Point:
        """Carry a certificate of infeasibility back. By default, as `back` does."""
        return self.back(point)

    def back_ray(self, point: Point) -> Point:
        """Carry an unbounded ray back. By default, as `back` does."""
        return self.back(point)


@dataclass(frozen=True, eq=False)
class SameVariables(Rewrite[Source], ABC):
    """A rewrite of the objective alone, which leaves points as they are."""

    def forward(self, point: Point) -> Point:
        return point

    def back(self, point: Point) -> Point:
        return point


@dataclass(frozen=True, eq=False)
class Refuted(SameVariables[Problem]):
    """The rows contradict each other. The problem stays as it is, and no backend is needed."""

    certificate: Point

    @classmethod
    def by(cls, problem: Problem, proof: Point | None) -> "Refuted | None":
        """Return the refutation if it passes the check. Otherwise the rows differ by rounding."""
        if proof is None or checked_farkas(StackedConstraints(problem), proof, sqrt(EPS)) is None:
            return None
        return cls(problem, proof)

    def build(self) -> Problem:
        return self.source

    def update(self, source: Problem) -> None:
        return None

    def run(self, rest: Rest, start: Point | None) -> Outcome:
        return Outcome(Status.INFEASIBLE, self.certificate, message="contradictory rows")


@dataclass(frozen=True, eq=False)
class Chained(Rewrite[Problem]):
    """One rewrite after another, as one."""

    first: Rewrite[Problem]
    second: Rewrite[Problem]

    def build(self) -> Problem:
        return self.second.problem

    def forward(self, point: Point) -> Point:
        return self.second.forward(self.first.forward(point))

    def back(self, point: Point) -> Point:
        return self.first.back(self.second.back(point))

    def restore_outcome(self, outcome: Outcome) -> Outcome:
        return self.first.restore_outcome(self.second.restore_outcome(outcome))

    def restore_objective(self, value: float) -> float:
        return self.first.restore_objective(self.second.restore_objective(value))

    def update(self, source: Problem) -> Self | None:
        first = self.first.update(source)
        if first is None or (second := self.second.update(first.problem)) is None:
            return None
        return replace(self, source=source, first=first, second=second)

    def run(self, rest: Rest, start: Point | None) -> Outcome:
        return self.first.run(lambda _, guess: self.second.run(rest, guess), start)


@dataclass(frozen=True)
class Pass(ABC):
    """An exact rewrite of a problem. `name` is what `via=` and `Solution.route` call it.

    Attributes:
        name: What `via=` and `Solution.route` call it.
        remedy: Whether it is worth adding after a failed check.
        on_request: Whether only `via` may choose it.
        condenses: Whether it makes a smaller problem, at a one-off cost.
        iterates: Whether `Rewrite.run` calls the rest of the route many times.
        takes_indefinite: Whether it takes a P that is convex only where Ax = b.

    Examples:
        >>> import qpbridge as qb
        >>> step = qb.passes.NormalEquations()
        >>> step.name, step.apply(qb.LSQ([[2]], [6])).problem.q
        ('normal_equations', array([-12.]))
    """

    name: ClassVar[str]
    remedy: ClassVar[bool] = False
    on_request: ClassVar[bool] = False
    condenses: ClassVar[bool] = False
    iterates: ClassVar[bool] = False
    takes_indefinite: ClassVar[bool] = False

    @abstractmethod
    def forecast(self, traits: Traits) -> Forecast | str:
        """Predict the result from traits alone, or say what the pass needs that is missing."""

    @abstractmethod
    def rewrite(self, problem: Problem) -> Rewrite[Problem]:
        """Do the work. Forecast sizes are upper bounds, so there may turn out to be none."""

    def apply(self, problem: Problem) -> Rewrite[Problem]:
        """Rewrite a problem by hand. Raises `UnsupportedError` where the pass does not apply."""
        require_problem(problem)
        forecast = forecast_if_convex(self, problem.traits)
        if isinstance(forecast, str):
            refused = problem.traits.indefinite and not self.takes_indefinite
            error = NonConvexError if refused else UnsupportedError
            raise error(f"{self.name} needs {forecast}; this is a {problem.traits}")
        return self.rewrite(problem)


def forecast_if_convex(step: Pass, traits: Traits) -> Forecast | str:
    """`forecast`, for a pass that may count on a PSD Hessian."""
    if traits.indefinite and not step.takes_indefinite:
        return "a P that is convex everywhere, which null_space gives"
    return step.forecast(traits)
