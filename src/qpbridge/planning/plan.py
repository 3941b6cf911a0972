"""A route, carried out as far as the backend and laid out for reading."""

from collections.abc import Sequence
from dataclasses import dataclass

from qpbridge.planning import registry
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.search import Route
from qpbridge.problem.base import Problem
from qpbridge.problem.curvature import Curvature
from qpbridge.problem.facts import traits_given
from qpbridge.problem.traits import Traits
from qpbridge.support.tables import Table, wrapped


@dataclass(frozen=True)
class Step:
    """One pass of a plan."""

    name: str
    before: Traits
    after: Traits
    reason: str


@dataclass(frozen=True, repr=False)
class Plan:
    """How a problem reaches a backend. `plan` makes one.

    Attributes:
        backend: The backend's name.
        steps: One for each pass, with its `name`, its `reason`, and the traits `before` and
            `after`.
        problem: The rewritten problem that the backend gets.
        reason: Why this backend was chosen.

    Examples:
        >>> import qpbridge as qb
        >>> qb.plan(qb.QP([[2, 1], [1, 2]], [1, 1], lb=0), "osqp").problem
        <QP: n=2, inequalities=2, equalities=0>
    """

    backend: str
    steps: tuple[Step, ...]
    problem: Problem
    reason: str
    _traits: Traits

    @property
    def route(self) -> tuple[str, ...]:
        """The names of the passes."""
        return tuple(step.name for step in self.steps)

    def __repr__(self) -> str:
        lines = [f"Plan for {self.backend}", f"   {self._traits}"]
        for number, step in enumerate(self.steps, start=1):
            lines += [f"{number}. {step.name}: {step.reason}", f"   {step.after}"]
        lines.append(f"{len(self.steps) + 1}. {self.backend}: {self.reason}")
        return "\n".join(wrapped(line, 3) for line in lines)

    def _repr_html_(self) -> str:
        rows = [("as stated", "", str(self._traits))]
        rows += [(step.name, step.reason, str(step.after)) for step in self.steps]
        return Table(("step", "why", "problem"), [*rows, (self.backend, self.reason, "")]).html()


def lay_out(problem: Problem, routes: Sequence[Route], forced: frozenset[str]) -> Plan:
    """Apply the first route's passes. The others are what a solve would fall back on."""
    route, first = routes[0], problem.traits
    pipeline = Pipeline(route)
    objections = registry.load(route.backend).objections
    steps: list[Step] = []
    expected = before = first
    problems = [problem, *pipeline.rewrite_all(problem)]
    for (step, forecast), rewritten in zip(route.steps, problems[1:], strict=True):
        # Measuring curvature again could cost as much as solving, and the forecast knows it.
        ahead = forecast.traits
        after = traits_given(rewritten, Curvature(ahead.definiteness, ahead.rank, ahead.condition))
        met = [item for item in objections(expected) if item not in objections(ahead)]
        why = f" ({route.backend} cannot take {met[0]})" if met else ""
        why = " (asked for with via)" if step.name in forced else why
        steps.append(Step(step.name, before, after, forecast.reason + why))
        expected, before = ahead, after
    reason = f"takes this form ({pipeline.adapter.capabilities})"
    if len(routes) > 1:
        rivals = (f"{other.backend} ({other.score / route.score:.2g}x)" for other in routes[1:])
        reason += f"; next in line, with their estimated cost: {', '.join(rivals)}"
    return Plan(route.backend, tuple(steps), problems[-1], reason, first)
