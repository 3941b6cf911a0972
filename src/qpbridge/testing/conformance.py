"""What every adapter must do.

Most checks look at the adapter's own outcome, before the check and the refinement that would
otherwise cover for a wrong sign or a misread status.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from io import StringIO
from itertools import product
from tempfile import TemporaryFile
from typing import get_args

import numpy as np

from qpbridge.planning import registry
from qpbridge.planning.adapter import Request
from qpbridge.planning.pipeline import Pipeline
from qpbridge.planning.search import best_route
from qpbridge.problem.answers import Outcome, Point, Status, sizes
from qpbridge.problem.base import Problem
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.matrices import Vector
from qpbridge.problem.quadratic import QP
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.solving.config import DEFAULTS
from qpbridge.solving.solve import solve
from qpbridge.testing.planting import Kind, Planted, planted

ACCURACY = 1e-9
# An unrefined answer on a cone is good to about the square root of the accuracy.
CLOSE = 1e-3


def finds_planted_solutions(backend: str) -> None:
    for label, case, pipeline in _cases(backend, "optimal"):
        _expect_solution(label, case, pipeline.run(case.problem, Request(accuracy=ACCURACY)))


def takes_each_block_alone(backend: str) -> None:
    P, q = [[2.0, 1.0], [1.0, 2.0]], [-3.0, -3.0]
    for label, problem, x in (
        ("no constraints", QP(P, q), [1.0, 1.0]),
        ("one variable", QP([[2.0]], [-4.0], ub=1.0), [1.0]),
        ("an equality", QP(P, q, A=[1.0, 1.0], b=4.0), [2.0, 2.0]),
        ("an upper limit", QP(P, q, [1.0, 1.0], 1.0), [0.5, 0.5]),
        ("a lower limit", QP(P, q, [1.0, 1.0], h_lower=3.0), [1.5, 1.5]),
        ("equal limits", QP(P, q, [1.0, 1.0], 3.0, h_lower=3.0), [1.5, 1.5]),
        ("a fixed variable", QP(P, q, lb=[3.0, -np.inf], ub=[3.0, np.inf]), [3.0, 0.0]),
        ("an unlimited row", QP(P, q, [[1.0, 0.0], [1.0, 1.0]], [1e20, 1.0]), [0.5, 0.5]),
        ("an all-zero row", QP(P, q, [[0.0, 0.0], [1.0, 1.0]], [-1e-17, 1.0]), [0.5, 0.5]),
        ("repeated rows", QP(P, q, [[1.0, 1.0], [2.0, 2.0]], [1.0, 2.0]), [0.5, 0.5]),
        ("opposite rows", QP(P, q, [[1.0, 1.0], [-1.0, -1.0]], [3.0, -3.0]), [1.5, 1.5]),
        ("dependent equalities", QP(P, q, A=[[1, 0], [0, 1], [1, 1]], b=[2, 3, 5]), [2.0, 3.0]),
        ("least squares", LSQ([[1, 0], [0, 1], [1, 1]], [1, -2, 1], lb=0.0), [1.0, 0.0]),
    ):
        pipeline = _pipeline(backend, problem)
        if pipeline is not None:
            outcome = pipeline.run(problem, Request(accuracy=ACCURACY))
            _expect_close(label, "x", _point_of(label, outcome).x, np.array(x))


def claims_infeasibility(backend: str) -> None:
    for label, case, pipeline in _cases(backend, "infeasible"):
        outcome = pipeline.run(case.problem, Request(accuracy=ACCURACY))
        _expect(outcome.status not in _PROOFS - {case.status}, label, f"claimed {outcome.status}")
        if outcome.status is Status.INFEASIBLE and outcome.point is not None:
            constraints, cones = StackedConstraints(case.problem), case.problem.cones
            proof = constraints.tidy(outcome.point)
            w = constraints.multipliers(proof)
            value = w @ constraints.at(w) + cones.offset @ proof.z_cone
            _expect(
                abs(constraints.force(proof)).max() < -CLOSE * value,
                label,
                "not a Farkas certificate",
            )


def claims_unboundedness(backend: str) -> None:
    for label, case, pipeline in _cases(backend, "unbounded"):
        outcome = pipeline.run(case.problem, Request(accuracy=ACCURACY))
        _expect(outcome.status not in _PROOFS - {case.status}, label, f"claimed {outcome.status}")
        if outcome.status is Status.UNBOUNDED and outcome.point is not None:
            problem, ray = case.problem, outcome.point.x
            fall = -problem.diagonal_model()[1] @ ray
            drift = np.concatenate([problem.A @ ray, problem.objective_matrix @ ray])
            _expect(abs(drift).max() < CLOSE * fall, label, "x is not a ray")


def reaches_checked_statuses(backend: str) -> None:
    for status in _PROOFS:
        for label, case, _ in _cases(backend, status):
            solution = solve(case.problem, backend)
            _expect(solution.status is case.status, label, repr(solution))


def solves_again_with_new_vectors(backend: str) -> None:
    """An adapter that keeps state must not answer the previous problem."""
    for label, case, pipeline in _cases(backend, "optimal"):
        problem = case.problem
        other = problem.derived(b=problem.b + 0.25, h=problem.h + 1.0, lb=problem.lb - 1.0)
        first = pipeline.run(other, Request(accuracy=ACCURACY))
        start = first.point if first.status is Status.OPTIMAL else None
        _expect_solution(
            label, case, pipeline.run(problem, Request(accuracy=ACCURACY, start=start))
        )


def stops_at_an_iteration_limit(backend: str) -> None:
    problem = planted("qp", n=30).problem
    pipeline = _pipeline(backend, problem)
    if pipeline is not None and pipeline.adapter.capabilities.iteration_limit:
        outcome = pipeline.run(problem, Request(accuracy=ACCURACY, max_iter=1))
        _expect(outcome.status is Status.LIMIT, "max_iter=1", f"claimed {outcome.status}")


def prints_nothing(backend: str) -> None:
    with _captured() as text:
        for status in _PROOFS:
            for _, case, pipeline in _cases(backend, status):
                pipeline.run(case.problem, Request(accuracy=ACCURACY))
        takes_each_block_alone(backend)
    _expect(not text.getvalue(), "verbose=False", f"printed {text.getvalue()[:200]!r}")


def keeps_results_apart(backend: str) -> None:
    """A later solve must not write into an earlier outcome."""
    for label, case, pipeline in _cases(backend, "optimal"):
        request = Request(accuracy=ACCURACY)
        first = pipeline.run(case.problem, request)
        pipeline.run(
            case.problem.derived(b=case.problem.b + 0.25), replace(request, start=first.point)
        )
        _expect_solution(label, case, first)


CONFORMANCE: tuple[Callable[[str], None], ...] = (
    finds_planted_solutions,
    takes_each_block_alone,
    claims_infeasibility,
    claims_unboundedness,
    reaches_checked_statuses,
    solves_again_with_new_vectors,
    stops_at_an_iteration_limit,
    prints_nothing,
    keeps_results_apart,
)


def check_adapter(backend: str) -> None:
    """Run the whole conformance suite on a backend.

    Args:
        backend: The name that its adapter is registered under.

    Raises:
        AssertionError: The message lists every failure.

    Examples:
        >>> from qpbridge.testing import check_adapter
        >>> check_adapter("active_set")
    """
    failures = []
    for check in CONFORMANCE:
        try:
            check(backend)
        except AssertionError as error:
            failures.append(f"{check.__name__}: {error}")
    _expect(not failures, backend, "does not conform\n" + "\n".join(failures))


_PROOFS = frozenset({Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED})


def _pipeline(backend: str, problem: Problem) -> Pipeline | None:
    route = best_route((registry.installed(backend).name,), problem.traits, DEFAULTS.rules)
    return Pipeline(route) if route else None


def _cases(backend: str, status: str) -> Iterator[tuple[str, Planted, Pipeline]]:
    """Yield the planted problems that have a route to the backend."""
    for kind, singular, sparse in product(get_args(Kind), (False, True), (False, True)):
        if (kind == "lp" and not singular) or (
            status == "unbounded" and (kind == "lsq" or not singular)
        ):
            continue
        case = planted(kind, singular=singular, sparse=sparse, status=status)
        pipeline = _pipeline(backend, case.problem)
        if pipeline is not None:
            yield f"planted({kind!r}, {singular=}, {sparse=}, status='{status}')", case, pipeline


def _expect_solution(label: str, case: Planted, outcome: Outcome) -> None:
    if outcome.status is Status.LIMIT and not case.problem.traits.definite:
        return  # a first-order method may crawl where the cost is flat, and says so
    _expect(outcome.status is Status.OPTIMAL, label, f"{outcome.status}: {outcome.message}")
    point = _point_of(label, outcome)
    objective = np.array([case.problem.objective(point.x)])
    _expect_close(label, "the objective", objective, np.array([case.objective]))
    for name in sizes(case.problem):
        if case.unique_x if name == "x" else case.unique_multipliers:
            _expect_close(label, name, getattr(point, name), getattr(case.point, name))


def _point_of(label: str, outcome: Outcome) -> Point:
    if outcome.point is None:
        raise AssertionError(f"{label}: no finite point ({outcome.status}: {outcome.message})")
    return outcome.point


def _expect_close(label: str, name: str, found: Vector, expected: Vector) -> None:
    close = np.allclose(found, expected, rtol=CLOSE, atol=CLOSE)
    _expect(close, label, f"{name} is {found}, expected {expected}")


def _expect(condition: bool, label: str, complaint: str) -> None:
    if not condition:  # not `assert`, which `python -O` would remove
        raise AssertionError(f"{label}: {complaint}")


@contextmanager
def _captured() -> Iterator[StringIO]:
    """Collect what is printed, by Python or by compiled code."""
    text = StringIO()
    with TemporaryFile() as file, redirect_stdout(text), redirect_stderr(text):
        saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
        for descriptor in saved:
            os.dup2(file.fileno(), descriptor)
        try:
            yield text
        finally:
            for descriptor, copy in saved.items():
                os.dup2(copy, descriptor)
                os.close(copy)
            file.seek(0)
            text.write(file.read().decode(errors="replace"))
