"""The first route, and one run of a backend as the settings ask for it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from math import inf
from operator import attrgetter
from time import perf_counter
from typing import Any, NamedTuple

from qpbridge.kernels.check import Assessment
from qpbridge.kernels.finish import Mode, Options
from qpbridge.planning import registry
from qpbridge.planning.adapter import Adapter, Request
from qpbridge.planning.choice import choose
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.search import Route, Rules
from qpbridge.problem.answers import Outcome, Point, Status
from qpbridge.problem.base import Problem
from qpbridge.problem.traits import Traits
from qpbridge.size_rules import is_large, suits_a_rough_run
from qpbridge.solving.config import Config
from qpbridge.solving.status import status_of
from qpbridge.support.progress import listener

# On a cone, x has only half of these digits. Newton's method needs about three to start from.
ROUGH_FOR_CONES = 1e-6

_LIMIT, _NEAR, _NO_POINT = Status.LIMIT, (Status.OPTIMAL, Status.INACCURATE), status_of(None)
_settings = attrgetter("backend", "tol", "via", "memory_limit")


class FirstRoute(NamedTuple):
    route: Route
    accuracies: tuple[float, ...]
    rough: tuple[float, ...]  # the same, after one that is enough to show the face
    rough_if_large: tuple[float, ...]
    unrefined: tuple[float, ...]
    suits_a_rough_run: bool
    may_contradict: bool  # whether a constraint may rule out every x by itself
    options: Options  # of cheap finishing
    options_if_repeated: Options


def first_route(traits: Traits, config: Config, *, repeated: bool) -> FirstRoute:
    return cached_route(traits, _settings(config), repeated)


@lru_cache(maxsize=1024)
def cached_route(traits: Traits, settings: tuple[Any, ...], repeated: bool) -> FirstRoute:
    backend, tol, via, memory_limit = settings
    names = (backend,) if isinstance(backend, str) else backend
    route = next(choose(names, traits, Rules(memory_limit, frozenset(via), repeated=repeated)))
    adapter = registry.load(route.backend)
    accuracies = adapter.accuracies(tol)
    if_large = adapter.rough_accuracy_if_large or adapter.rough_accuracy
    # A pass that iterates takes one step in a rough run, so that run differs at any accuracy.
    iterates = any(step.iterates for step in route.passes)

    def after(rough: float) -> tuple[float, ...]:
        return (max(rough, accuracies[0]),) * (rough > accuracies[0] or iterates) + accuracies

    # A variable with neither a cost nor a bound has no terms to compare a multiplier with.
    has_states = traits.sparse and not traits.definite and traits.bounded < traits.variables
    floors = traits.badly_scaled or (traits.equalities > 0 and has_states)
    return FirstRoute(
        route,
        accuracies,
        after(adapter.rough_accuracy),
        after(min(if_large, ROUGH_FOR_CONES) if traits.cones else if_large),
        accuracies_of(adapter, tol, refine=False),
        suits_a_rough_run(traits),
        traits.crossed or traits.idle_rows > 0,
        Options(Mode.CHEAP, with_floors=floors, refine_fits=not is_large(traits)),
        # In a repeated solve, the last digits of a well-conditioned fit are too expensive.
        Options(Mode.CHEAP, with_floors=traits.badly_scaled, warm=True),
    )


def accuracies_of(adapter: Adapter, tol: float, refine: bool) -> tuple[float, ...]:
    """Unless answers are refined, only a run adds digits. So the last is tight at any `tol`."""
    tightest = () if refine else adapter.accuracies(min(tol, Config.tol))[-1:]
    return tuple(dict.fromkeys((*adapter.accuracies(tol), *tightest)))


@dataclass(slots=True, eq=False)
class Run:
    """One call of a backend, and what became of its claim."""

    route: Route
    accuracy: float
    outcome: Outcome
    backend_seconds: float
    capped: bool  # by a limit of the caller's, which is meant to bound the work
    shifted: bool = False  # whether its origin was moved
    seconds: float = 0.0
    found: Assessment | None = None
    status: Status = _NO_POINT
    has_had_full_finish: bool = False  # or needs none, as its independent block had all remedies

    @property
    def answer(self) -> Point | None:
        """The point, if the backend takes it for the minimiser or for one close to it."""
        return self.outcome.point if self.outcome.status in _NEAR else None


def run(
    pipeline: Pipeline,
    problem: Problem,
    config: Config,
    accuracy: float,
    start: Point | None,
    deadline: float,
    rough: bool = False,
) -> Run:
    began, adapter = perf_counter(), pipeline.adapter
    options = _options(adapter, config) if config.options else config.options
    most = config.max_iter or pipeline.route.max_iter
    request = _request(accuracy, most, config.threads, config.verbose, pipeline.repeated)
    if start or options or deadline < inf:
        request = replace(request, time_limit=deadline - began, start=start, options=options)
    if (tell := listener.get()) is not None:
        route = " > ".join([*pipeline.route.names, adapter.name])
        tell(f"solving on {route}, to {accuracy:.0e}")
    outcome = pipeline.run(problem, request, rough=rough)
    if tell is not None:
        tell(f"checking and refining the answer of {adapter.name}")
    capped = outcome.status is _LIMIT and any([config.max_iter, *map(adapter.is_limit, options)])
    return Run(pipeline.route, accuracy, outcome, pipeline.backend_seconds, capped)


@lru_cache(maxsize=256)
def _request(
    accuracy: float, max_iter: int | None, threads: int | None, verbose: bool, repeated: bool
) -> Request:
    return Request(
        accuracy=accuracy, max_iter=max_iter, threads=threads, verbose=verbose,
        options=Config.options, repeated=repeated,
    )  # fmt: skip


def _options(adapter: Adapter, config: Config) -> Mapping[str, object]:
    """Return the caller's options for a backend, under whichever spelling of its name."""
    family, found = adapter.name.partition(":")[0], dict[str, object]()
    for name, table in config.options.items():
        is_related = name.partition(":")[0] == family
        if is_related and registry.load(name).canonical_name == adapter.canonical_name:
            found |= table
    return found
