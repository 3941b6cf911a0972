"""The search for the cheapest chain of passes from a problem's traits to a backend.

Only traits are read, so nothing is allocated and results are cached.
"""

from collections.abc import Iterator
from functools import lru_cache
from heapq import heappop, heappush
from itertools import count
from math import inf, log2, prod
from typing import NamedTuple

from qpbridge.passes.base import PER_PASS, Forecast, Pass, forecast_if_convex
from qpbridge.planning import registry
from qpbridge.planning.adapter import Adapter
from qpbridge.problem.matrices import BYTES_PER_ENTRY
from qpbridge.problem.traits import Traits, without_constraints

# An answer that fails the check is as bad as a route this many times slower.
PRICE_OF_FAILURE = 1e3

# Estimates are rough, so a pass that is not needed must promise to save this much.
PRICE_OF_A_PASS = 1.2

# Many passes commute. Of routes that differ only in their order, that of the registry wins.
PRICE_OF_DISORDER = 0.05


# A route for repeated solves is taken to run this many times. Of what condensing costs, up to
# these seconds go to its vectors, and are paid each time.
REPETITIONS, FOR_VECTORS = 100, 5e-4


class Rules(NamedTuple):
    """What a route must respect."""

    memory_limit: float
    via: frozenset[str] = frozenset()
    avoid: frozenset[str] = frozenset()
    first: str | None = None  # the pass to begin with, which must be in `via` too
    repeated: bool = False  # whether the same matrices will come again


class Route(NamedTuple):
    """Passes with their forecasts, on the way to a backend. `score` is seconds, raised by risk."""

    backend: str
    steps: tuple[tuple[Pass, Forecast], ...]
    score: float
    seconds: float
    names: tuple[str, ...]
    max_iter: int | None = None  # where another backend is to take over

    @property
    def passes(self) -> list[Pass]:
        return [step for step, _ in self.steps]


class Refusal(NamedTuple):
    """Why there is no route."""

    backend: str
    reason: str


@lru_cache(maxsize=1024)
def best_route(backends: tuple[str, ...], traits: Traits, rules: Rules) -> Route | None:
    """Return the best route to any of the backends. This stops early, within milliseconds."""
    found = next(_search(backends, traits, rules), None)
    return found if isinstance(found, Route) else None


@lru_cache(maxsize=256)
def all_routes(backends: tuple[str, ...], traits: Traits, rules: Rules) -> list[Route | Refusal]:
    """Return the best route to each backend, best first, and then the refusals."""
    return list(_search(backends, traits, rules))


class _Chain(NamedTuple):
    """The beginning of a route."""

    traits: Traits
    steps: tuple[tuple[Pass, Forecast], ...] = ()
    names: frozenset[str] = frozenset()
    places: tuple[int, ...] = ()
    seconds: float = 0.0
    risk: float = 0.0
    dense_entries: int = 0

    def then(self, place: int, step: Pass, forecast: Forecast, repeated: bool) -> "_Chain":
        seconds = forecast.seconds
        if repeated and step.condenses:
            seconds = min(seconds, FOR_VECTORS + seconds / REPETITIONS)
        disorder = PRICE_OF_DISORDER * sum(earlier > place for earlier in self.places)
        return _Chain(
            forecast.traits,
            (*self.steps, (step, forecast)),
            self.names | {step.name},
            (*self.places, place),
            self.seconds + (PER_PASS + seconds) * (1.0 + disorder),
            self.risk + forecast.risk,
            self.dense_entries + forecast.dense_entries,
        )

    def score(self, seconds: float, risk: float = 0.0) -> float:
        """Return that of the route, given the backend's seconds."""
        price = PRICE_OF_A_PASS ** len(self.steps) * (1.0 + PRICE_OF_FAILURE * (self.risk + risk))
        return float((self.seconds + seconds) * price)


def _search(backends: tuple[str, ...], traits: Traits, rules: Rules) -> Iterator[Route | Refusal]:
    """Best first. Passes do not depend on the backend, so one search serves them all."""
    goals = {name: _Goal(registry.load(name), traits, rules) for name in backends}
    passes = [
        (place, step)
        for place, step in enumerate(registry.passes())
        if step.name not in rules.avoid and (step.name in rules.via or not step.on_request)
    ]
    telling = rules.via.union(*(goal.adapter.preferences for goal in goals.values()))
    # Counting what any backend must cost spares the search most chains that are too long.
    least = min((goal.least_seconds for goal in goals.values()), default=0.0)
    forced = any(step.name in rules.via and not step.remedy for _, step in passes)
    takes_cones = any(goal.adapter.capabilities.cones for goal in goals.values())
    ties = count()
    queue: list[tuple[float, int, _Chain | Route]] = [(0.0, next(ties), _Chain(traits))]
    cheapest: dict[object, float] = {}
    while queue and goals:
        score, _, item = heappop(queue)
        if isinstance(item, Route):
            if goals.pop(item.backend, None):
                yield item
            continue
        if score > cheapest.get(_kind(item, telling), inf):
            continue
        for goal in goals.values():
            if route := goal.finish(item):
                heappush(queue, (route.score, next(ties), route))
        for place, step in passes:
            barred = step.name in item.names if item.steps else rules.first not in (None, step.name)
            forecast = "" if barred else forecast_if_convex(step, item.traits)
            if isinstance(forecast, Forecast):
                added = forecast.traits.cones - item.traits.cones
                undoes = added < 0 and item.traits.cones > traits.cones
                if not forced and (undoes or (added > 0 and not takes_cones)):
                    continue  # a way through cones and back leads nowhere new
                longer = item.then(place, step, forecast, rules.repeated)
                # A chain over the limit is followed last, only to learn what it would need.
                over = BYTES_PER_ENTRY * longer.dense_entries > rules.memory_limit
                score, kind = longer.score(least) * (1e30 if over else 1.0), _kind(longer, telling)
                if score < cheapest.get(kind, inf):
                    cheapest[kind] = score
                    heappush(queue, (score, next(ties), longer))
    for name, goal in goals.items():
        yield Refusal(name, goal.explain())


def _kind(chain: _Chain, telling: frozenset[str]) -> object:
    """What decides which passes apply, and the rough size. The cheapest of a kind is followed."""
    t = chain.traits
    return (
        (t.form, t.definiteness, t.condition > 1e6, t.independent_rows, t.hidden_objective),
        (t.equalities > 0, t.lower_limits > 0, t.bounded > 0, t.idle_rows > 0, t.free_rows > 0),
        (t.true_cones == t.cones, t.inequality_limits > 2, t.nonnegative == t.variables),
        (t.badly_scaled, t.huge_limits, t.longest_cone.bit_length()),
        (t.objective_entries > 0, round(4 * log2(t.variables)), telling & chain.names),
    )


class _Goal:
    """Judges which chains may end at a backend, and remembers the nearest misses."""

    def __init__(self, adapter: Adapter, traits: Traits, rules: Rules) -> None:
        self.adapter, self.traits, self.rules = adapter, traits, rules
        self.objections: list[str] | None = None
        self.missing: frozenset[str] | None = None
        self.needed: int | None = None

    @property
    def least_seconds(self) -> float:
        """The backend's estimate if passes left next to nothing of the problem."""
        traits = without_constraints(self.traits)._replace(
            variables=1,
            residuals=0,
            separator=0,
            objective_entries=min(self.traits.objective_entries, 1),
            hessian_entries=1,
        )
        favour = prod(min(factor, 1.0) for factor in self.adapter.preferences.values())
        return favour * self.adapter.seconds(traits)

    def finish(self, chain: _Chain) -> Route | None:
        adapter, traits = self.adapter, chain.traits
        if objections := adapter.objections(traits):
            self.objections = min(self.objections or objections, objections, key=len)
            return None
        if (taste := prod(adapter.preferences.get(name, 1.0) for name in chain.names)) == inf:
            return None
        if missing := self.rules.via - chain.names:
            self.missing = min(self.missing or missing, missing, key=len)
            return None
        needed = BYTES_PER_ENTRY * (chain.dense_entries + adapter.dense_entries(traits))
        if needed > self.rules.memory_limit:
            self.needed = min(self.needed or needed, needed)
            return None
        seconds = adapter.seconds(traits)
        score = taste * chain.score(seconds, adapter.risk(traits))
        names = tuple(step.name for step, _ in chain.steps)
        return Route(adapter.name, chain.steps, score, chain.seconds + seconds, names)

    def explain(self) -> str:
        name = self.adapter.name
        if self.needed is not None:
            return (
                f"{name} needs {_size(self.needed)} of dense matrices for this problem, "
                f"more than memory_limit = {_size(self.rules.memory_limit)}"
            )
        if self.missing is not None:
            return f"no route to {name} contains {self._explain_missing(min(self.missing))}"
        # What it cannot take of the problem itself says more than what is left after passes.
        objections = self.objections or []
        topics = {objection.partition(" (")[0] for objection in objections}
        direct = [o for o in self.adapter.objections(self.traits) if o.partition(" (")[0] in topics]
        if self.traits.cones and not self.adapter.capabilities.cones:
            direct = direct[:1]  # passes would remove the rest, but for the cones
        return f"{name} cannot take {' or '.join(direct or objections)}"

    def _explain_missing(self, name: str) -> str:
        step = next(step for step in registry.passes() if step.name == name)
        forecast = forecast_if_convex(step, self.traits)
        if isinstance(forecast, str):
            return f"{name}, which needs {forecast}"
        objections = self.adapter.objections(forecast.traits)
        return f"{name}, which leaves {objections[0]}" if objections else f"{name} with the others"


def _size(amount: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if amount >= size:
            return f"{amount / size:.3g} {unit}"
    return f"{amount:.0f} bytes"
