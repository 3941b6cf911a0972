"""Which backends to try for a problem, and in what order."""

from collections.abc import Sequence

from qpbridge.planning import registry
from qpbridge.planning.registry import AUTO
from qpbridge.planning.search import Refusal, Route, Rules, find_route
from qpbridge.problem.errors import BackendNotInstalledError, UnsupportedError
from qpbridge.problem.traits import Traits


def choose(names: Sequence[str], traits: Traits, rules: Rules) -> list[Route]:
    """Return the best route to each backend that has one, in the order to try them.

    "auto" stands for the automatic backends by estimated cost. A backend that is missing or has no
    route is passed over, and if none is left the error gives the reason for each.
    """
    routes: dict[str, Route] = {}
    refusals: list[Refusal] = []
    absent: list[BackendNotInstalledError] = []
    for name in names:
        try:
            backends = registry.automatic() if name == AUTO else [registry.installed(name).name]
        except BackendNotInstalledError as error:
            absent.append(error)
            continue
        found = [find_route(backend, traits, rules) for backend in backends]
        refusals += [item for item in found if isinstance(item, Refusal)]
        for route in sorted((item for item in found if isinstance(item, Route)), key=_score):
            routes.setdefault(route.backend, route)
    if routes:
        return list(routes.values())
    reasons = "; ".join([*map(str, absent), *(refusal.reason for refusal in refusals)])
    if not refusals:
        raise BackendNotInstalledError(reasons)
    raise UnsupportedError(reasons + _advice(traits, rules))


def _score(route: Route) -> float:
    return route.score


def _advice(traits: Traits, rules: Rules) -> str:
    installed = [info.name for info in registry.backends() if info.installed]
    able = [name for name in installed if isinstance(find_route(name, traits, rules), Route)]
    return f"; use {' or '.join(able)}" if able else ""
