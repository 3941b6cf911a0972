"""The search for the cheapest chain of passes from a problem's traits to a backend."""

from functools import lru_cache
from heapq import heappop, heappush
from itertools import combinations, count
from math import prod
from typing import NamedTuple

from qpbridge.passes.base import PER_PASS, Forecast, Pass
from qpbridge.planning import registry
from qpbridge.planning.adapter import Adapter
from qpbridge.problem.matrices import BYTES_PER_ENTRY
from qpbridge.problem.traits import Traits

# An answer that fails the check is as bad as a route this many times slower.
PRICE_OF_FAILURE = 1e3

# Many passes commute. Of routes that differ only in their order, that of the registry wins.
PRICE_OF_DISORDER = 0.01


class Rules(NamedTuple):
    """What a route must respect."""

    memory_limit: float
    via: frozenset[str] = frozenset()
    avoid: frozenset[str] = frozenset()


class Route(NamedTuple):
    """Passes with their forecasts, and the last traits. `score` is seconds, raised by risk."""

    backend: str
    steps: tuple[tuple[Pass, Forecast], ...]
    traits: Traits
    score: float = 0.0

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(step.name for step, _ in self.steps)


class Refusal(NamedTuple):
    """Why there is no route."""

    backend: str
    reason: str


@lru_cache(maxsize=1024)
def find_route(backend: str, traits: Traits, rules: Rules) -> Route | Refusal:
    """Search best first. Only traits are read, so nothing is allocated and results are cached."""
    adapter = registry.load(backend)
    passes = [step for step in registry.passes() if step.name not in rules.avoid]
    ties = count()
    queue = [(0.0, next(ties), False, Route(backend, (), traits))]
    seen: set[tuple[Traits, frozenset[str]]] = set()
    dead_ends = _DeadEnds(adapter, traits, rules)
    while queue:
        _, _, complete, route = heappop(queue)
        if complete:
            return route
        missing = rules.via.difference(route.names)
        if (route.traits, missing) in seen:
            continue
        seen.add((route.traits, missing))
        if dead_ends.accept(route, missing):
            score = _score(adapter, route, adapter.seconds(route.traits))
            heappush(queue, (score, next(ties), True, route._replace(score=score)))
        used = route.names
        for step in passes:
            forecast = "" if step.name in used else step.forecast(route.traits)
            if isinstance(forecast, Forecast):
                longer = Route(backend, (*route.steps, (step, forecast)), forecast.traits)
                # A route over the limit is followed last, only to learn what it would need.
                over = _bytes(longer, 0) > rules.memory_limit
                score = float("inf") if over else _score(adapter, longer, 0.0)
                heappush(queue, (score, next(ties), False, longer))
    return Refusal(backend, dead_ends.explain())


def _score(adapter: Adapter, route: Route, backend_seconds: float) -> float:
    seconds = backend_seconds + sum(PER_PASS + forecast.seconds for _, forecast in route.steps)
    places = [registry.passes().index(step) for step, _ in route.steps]
    seconds *= 1.0 + PRICE_OF_DISORDER * sum(a > b for a, b in combinations(places, 2))
    risk = sum(forecast.risk for _, forecast in route.steps)
    taste = prod(adapter.preferences.get(name, 1.0) for name in route.names)
    return seconds * (1.0 + PRICE_OF_FAILURE * risk) * taste


def _bytes(route: Route, backend_entries: int) -> int:
    entries = backend_entries + sum(forecast.dense_entries for _, forecast in route.steps)
    return BYTES_PER_ENTRY * entries


class _DeadEnds:
    """Judges where a route may end, and remembers the nearest misses."""

    def __init__(self, adapter: Adapter, traits: Traits, rules: Rules) -> None:
        self.adapter, self.traits, self.rules = adapter, traits, rules
        self.objections: list[str] | None = None
        self.missing: frozenset[str] | None = None
        self.needed: int | None = None

    def accept(self, route: Route, missing: frozenset[str]) -> bool:
        objections = self.adapter.objections(route.traits)
        if objections:
            if self.objections is None or len(objections) < len(self.objections):
                self.objections = objections
        elif missing:
            self.missing = min(self.missing or missing, missing, key=len)
        else:
            needed = _bytes(route, self.adapter.dense_entries(route.traits))
            self.needed = min(self.needed or needed, needed)
            return needed <= self.rules.memory_limit
        return False

    def explain(self) -> str:
        name = self.adapter.name
        if self.needed is not None:
            return (
                f"{name} needs {_size(self.needed)} of dense matrices for this problem, "
                f"more than memory_limit = {_size(self.rules.memory_limit)}"
            )
        if self.missing is not None:
            return f"no route to {name} contains {self._explain_missing(sorted(self.missing)[0])}"
        return f"{name} cannot take {' or '.join(self.objections or ())}"

    def _explain_missing(self, name: str) -> str:
        step = next(step for step in registry.passes() if step.name == name)
        forecast = step.forecast(self.traits)
        if isinstance(forecast, str):
            return f"{name}, which needs {forecast}"
        objections = self.adapter.objections(forecast.traits)
        return f"{name}, which leaves {objections[0]}" if objections else f"{name} with the others"


def _size(amount: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if amount >= size:
            return f"{amount / size:.3g} {unit}"
    return f"{amount:.0f} bytes"
