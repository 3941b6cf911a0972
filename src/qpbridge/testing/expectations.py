"""What the checks of an adapter share: its planted cases, and how a failure is worded."""

from collections.abc import Iterator
from itertools import product
from typing import get_args

import numpy as np

from qpbridge.planning import registry
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.search import best_route
from qpbridge.problem.answers import Outcome, Point, Status, sizes
from qpbridge.problem.base import Problem
from qpbridge.problem.matrices import Vector
from qpbridge.solving.config import DEFAULTS, rules_of
from qpbridge.testing.planting import Kind, Planted, planted

ACCURACY = 1e-9
# An unrefined answer on a cone is good to about the square root of the accuracy.
CLOSE = 1e-3


def pipeline_to(backend: str, problem: Problem) -> Pipeline | None:
    route = best_route((registry.installed(backend).name,), problem.traits, rules_of(DEFAULTS))
    return Pipeline(route) if route else None


def cases(backend: str, status: str) -> Iterator[tuple[str, Planted, Pipeline]]:
    """Yield the planted problems that have a route to the backend."""
    for kind, singular, sparse in product(get_args(Kind), (False, True), (False, True)):
        if (kind == "lp" and not singular) or (
            status == "unbounded" and (kind == "lsq" or not singular)
        ):
            continue
        case = planted(kind, singular=singular, sparse=sparse, status=status)
        pipeline = pipeline_to(backend, case.problem)
        if pipeline is not None:
            yield f"planted({kind!r}, {singular=}, {sparse=}, status='{status}')", case, pipeline


def expect_solution(label: str, case: Planted, outcome: Outcome) -> None:
    if outcome.status is Status.LIMIT and not case.problem.traits.definite:
        return  # a first-order method may crawl where the cost is flat, and says so
    expect(outcome.status is Status.OPTIMAL, label, f"{outcome.status}: {outcome.message}")
    point = point_of(label, outcome)
    objective = np.array([case.problem.objective(point.x)])
    expect_close(label, "the objective", objective, np.array([case.objective]))
    for name in sizes(case.problem):
        if case.unique_x if name == "x" else case.unique_multipliers:
            expect_close(label, name, getattr(point, name), getattr(case.point, name))


def point_of(label: str, outcome: Outcome) -> Point:
    if outcome.point is None:
        raise AssertionError(f"{label}: no finite point ({outcome.status}: {outcome.message})")
    return outcome.point


def expect_close(label: str, name: str, found: Vector, expected: Vector) -> None:
    close = np.allclose(found, expected, rtol=CLOSE, atol=CLOSE)
    expect(close, label, f"{name} is {found}, expected {expected}")


def expect(condition: bool, label: str, complaint: str) -> None:
    if not condition:  # not `assert`, which `python -O` would remove
        raise AssertionError(f"{label}: {complaint}")
