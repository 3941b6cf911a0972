"""Which routes to try for a problem, and in what order."""

from collections.abc import Iterator, Sequence

from qpbridge.planning import registry
from qpbridge.planning.registry import AUTO
from qpbridge.planning.search import Refusal, Route, Rules, all_routes, best_route
from qpbridge.problem.errors import BackendNotInstalledError, UnsupportedError
from qpbridge.problem.traits import Traits
from qpbridge.size_rules import iteration_budget, starts_on_dense_engine

# On a small problem these run as one compiled call, which no estimate need be weighed against.
COMPILED = ITERATIVE, CLOSED_FORM = "active_set", "closed_form"
BY_PRODUCTS = "projected_cg"

# "auto" falls back on backends up to this many times the cost of its first choice, or this cheap.
FALLBACK_FACTOR = 300.0
ALWAYS_AFFORDABLE = 10.0

# The same for other routes to one backend.
ALTERNATIVE_FACTOR = 50.0
CHEAP_ALTERNATIVE = 0.5
MOST_ALTERNATIVES = 5

# These remove terms that cancel, which any other pass would take for the problem's scale.
_BEFORE_ALL = ("null_space", "orthogonalize")

# PIQP converges in 10 to 40 iterations, but goes on to 250 when it stalls. Another is then cheaper.
_STALLED_AT = {"piqp": 70}


def choose(names: Sequence[str], traits: Traits, rules: Rules) -> Iterator[Route]:
    """Yield the best route to each backend that has one. Each is searched for when it is asked for.

    "auto" stands for the automatic backends by estimated cost. A backend that is missing or has no
    route is passed over, and if none is left the error gives the reason for each.
    """
    offered: set[str] = set()
    refused: list[tuple[str, ...]] = []
    absent: list[str] = []
    for name in names:
        try:
            backends = registry.automatic() if name == AUTO else (registry.installed(name).name,)
        except BackendNotInstalledError as error:
            absent.append(str(error))
            continue
        for route in _by_cost(backends, traits, rules):
            if route.backend not in offered:
                offered.add(route.backend)
                yield route
        refused.append(backends)
    if offered:
        fallbacks = registry.cone_fallbacks() if AUTO in names and traits.true_cones else ()
        if fallbacks := tuple(name for name in fallbacks if name not in offered):
            yield from _by_cost(fallbacks, traits, rules)
        return
    if not refused:
        raise BackendNotInstalledError("; ".join(absent))
    found = (item for backends in refused for item in all_routes(backends, traits, rules))
    reasons = [item.reason for item in found if isinstance(item, Refusal)]
    raise UnsupportedError("; ".join(absent + reasons) + _advice(traits, rules))


def alternative_routes(route: Route, traits: Traits, rules: Rules) -> Iterator[tuple[Route, Rules]]:
    """Yield other routes to a backend, and their rules: with a remedy, or without some pass."""
    remedies = {step.name for step in registry.passes() if step.remedy}
    changes = [
        rules._replace(via=rules.via | {name}, first=name if name in _BEFORE_ALL else None)
        for name in sorted(remedies, reverse=True)
        if name not in route.names[: 1 if name in _BEFORE_ALL else None]
    ]
    changes += [rules._replace(avoid=frozenset({name})) for name in route.names]
    seen, most = {route.names}, max(ALTERNATIVE_FACTOR * route.score, CHEAP_ALTERNATIVE)
    for changed in changes:
        other = best_route((route.backend,), traits, changed)
        if other is not None and other.score <= most and other.names not in seen:
            seen.add(other.names)
            yield other, changed
        if len(seen) > MOST_ALTERNATIVES:
            return


def _by_cost(backends: tuple[str, ...], traits: Traits, rules: Rules) -> Iterator[Route]:
    if len(backends) > 1 and BY_PRODUCTS in backends:  # whose iterations no estimate can tell
        backends = tuple(name for name in backends if name != BY_PRODUCTS)
        budget = iteration_budget(traits)
        if budget and (iterating := best_route((BY_PRODUCTS,), traits, rules)):
            yield iterating._replace(max_iter=budget)
    own = tuple(name for name in backends if name in COMPILED) if _is_compiled(traits) else ()
    first = best_route(own, traits, rules) if own else None
    route = first = first or best_route(backends, traits, rules)
    while first is not None and route is not None and _affordable(route, first):
        backends = tuple(name for name in backends if name != route.backend)
        yield route._replace(max_iter=_STALLED_AT.get(route.backend)) if backends else route
        route = best_route(backends, traits, rules) if backends else None


def _is_compiled(traits: Traits) -> bool:
    if traits.cones or not starts_on_dense_engine(traits):
        return False
    plain = traits.residuals or not (traits.badly_scaled or traits.indefinite)
    return traits.definite or bool(plain and traits.rank is not None)


def _affordable(route: Route, first: Route) -> bool:
    return route.score <= max(FALLBACK_FACTOR * first.score, ALWAYS_AFFORDABLE)


def _advice(traits: Traits, rules: Rules) -> str:
    found = all_routes(registry.automatic(), traits, rules)
    able = [item.backend for item in found if isinstance(item, Route)]
    return f"; use {' or '.join(able[:3])}" if able else ""
