"""`plan`: the route that `solve` or `prepare` would try first."""

from dataclasses import replace
from typing import Unpack

from qpbridge.kernels.sparse import SparseEngine
from qpbridge.planning.choice import COMPILED, ITERATIVE, choose
from qpbridge.planning.plan import Plan, lay_out
from qpbridge.problem.base import Problem, require_problem
from qpbridge.solving.config import (
    Backend,
    ConfigSource,
    backends_of,
    is_built_in,
    resolve,
    rules_of,
)
from qpbridge.solving.session import RepeatedSession
from qpbridge.solving.settings import Settings


def plan(
    problem: Problem,
    backend: Backend = None,
    *,
    repeated: bool = False,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> Plan:
    """Return the route that `solve` would try first, without solving.

    Args:
        problem: Any problem.
        backend: As in `solve`.
        repeated: Whether to plan as `prepare` does, which pays for its set-up only once.
        config: As in `solve`.
        **settings: As in `solve`.

    Returns:
        A `Plan`. Print it to see each step and its reason.

    Examples:
        >>> import qpbridge as qb
        >>> qb.plan(qb.QP([[2, 1], [1, 2]], [1, 1], lb=0), "osqp").route
        ('bounds_to_rows',)
    """
    require_problem(problem)
    resolved = resolve(backend, config, settings)
    rules = rules_of(resolved)._replace(repeated=repeated and not is_built_in(resolved))
    routes = list(choose(backends_of(resolved), problem.traits, rules))
    kept = None
    if repeated and is_built_in(resolved):
        kept = RepeatedSession(problem, resolved, None).engines.engine(problem)
    if isinstance(kept, SparseEngine):
        other = " > ".join([*routes[0].names, routes[0].backend])
        reason = (
            "keeps sparse factors of the optimality conditions, and starts from the last active "
            f"set; a step that it gives up goes to {other}"
        )
        return Plan(ITERATIVE, (), problem, reason, problem.traits)
    if kept is not None:
        routes.sort(key=lambda route: route.backend not in COMPILED)
    laid_out = lay_out(problem, routes, rules.via)
    return (
        replace(laid_out, reason=f"keeps its factors, and {laid_out.reason}") if kept else laid_out
    )
