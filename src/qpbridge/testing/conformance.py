"""What every adapter must do.

Most checks look at the adapter's own outcome, before the check and the refinement that would
otherwise cover for a wrong sign or a misread status.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from io import StringIO
from tempfile import TemporaryFile

import numpy as np
import scipy.sparse as sp

from qpbridge.planning.adapter import Request
from qpbridge.problem.answers import Status
from qpbridge.problem.derived import derived
from qpbridge.problem.facts import diagonal_model
from qpbridge.problem.lsq import LSQ
from qpbridge.problem.quadratic import QP
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.solving.solve import solve
from qpbridge.testing import embedding
from qpbridge.testing.expectations import (
    ACCURACY,
    CLOSE,
    cases,
    expect,
    expect_close,
    expect_solution,
    pipeline_to,
    point_of,
)
from qpbridge.testing.planting import planted


def finds_planted_solutions(backend: str) -> None:
    for label, case, pipeline in cases(backend, "optimal"):
        expect_solution(label, case, pipeline.run(case.problem, Request(accuracy=ACCURACY)))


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
        pipeline = pipeline_to(backend, problem)
        if pipeline is not None:
            outcome = pipeline.run(problem, Request(accuracy=ACCURACY))
            expect_close(label, "x", point_of(label, outcome).x, np.array(x))


def claims_infeasibility(backend: str) -> None:
    for label, case, pipeline in cases(backend, "infeasible"):
        outcome = pipeline.run(case.problem, Request(accuracy=ACCURACY))
        expect(outcome.status not in _PROOFS - {case.status}, label, f"claimed {outcome.status}")
        if outcome.status is Status.INFEASIBLE and outcome.point is not None:
            constraints, cones = StackedConstraints(case.problem), case.problem.cones
            proof = constraints.tidy(outcome.point)
            w = constraints.multipliers(proof)
            value = w @ constraints.at(w) + cones.offset @ proof.z_cone
            expect(
                abs(constraints.force(proof)).max() < -CLOSE * value,
                label,
                "not a Farkas certificate",
            )


def claims_unboundedness(backend: str) -> None:
    for label, case, pipeline in cases(backend, "unbounded"):
        outcome = pipeline.run(case.problem, Request(accuracy=ACCURACY))
        expect(outcome.status not in _PROOFS - {case.status}, label, f"claimed {outcome.status}")
        if outcome.status is Status.UNBOUNDED and outcome.point is not None:
            problem, ray = case.problem, outcome.point.x
            fall = -diagonal_model(problem)[1] @ ray
            drift = np.concatenate([problem.A @ ray, problem.objective_matrix @ ray])
            expect(abs(drift).max() < CLOSE * fall, label, "x is not a ray")


def reaches_checked_statuses(backend: str) -> None:
    for status in _PROOFS:
        for label, case, _ in cases(backend, status):
            solution = solve(case.problem, backend)
            expect(solution.status is case.status, label, repr(solution))


def solves_again_with_new_vectors(backend: str) -> None:
    """An adapter that keeps state must not answer the previous problem."""
    for label, case, pipeline in cases(backend, "optimal"):
        problem = case.problem
        other = derived(problem, b=problem.b + 0.25, h=problem.h + 1.0, lb=problem.lb - 1.0)
        first = pipeline.run(other, Request(accuracy=ACCURACY))
        start = first.point if first.status is Status.OPTIMAL else None
        expect_solution(label, case, pipeline.run(problem, Request(accuracy=ACCURACY, start=start)))


def solves_again_with_new_matrices(backend: str) -> None:
    """The first variable has no entry in P, which some solvers insert by themselves."""
    first, second = (
        QP(sp.csr_array(np.diag(diagonal)), [1.0, -1.0, -1.0, -1.0], lb=-5.0, ub=5.0)
        for diagonal in ([0.0, 1.0, 1.0, 1.0], [0.0, 10.0, 1.0, 2.0])
    )
    if (pipeline := pipeline_to(backend, first)) is not None:
        pipeline.run(first, Request(accuracy=ACCURACY))
        x = point_of("a new P", pipeline.run(second, Request(accuracy=ACCURACY))).x
        expect_close("a new P", "x", x, np.array([-5.0, 0.1, 1.0, 0.5]))


def stops_at_an_iteration_limit(backend: str) -> None:
    problem = planted("qp", n=30).problem
    pipeline = pipeline_to(backend, problem)
    if pipeline is not None and pipeline.adapter.capabilities.iteration_limit:
        outcome = pipeline.run(problem, Request(accuracy=ACCURACY, max_iter=1))
        expect(outcome.status is Status.LIMIT, "max_iter=1", f"claimed {outcome.status}")
        # Some solvers then return their best iterate so far, which may be that of other data.
        other = problem.replace(q=-diagonal_model(problem)[1])
        earlier = point_of("another q", pipeline.run(other, Request(accuracy=ACCURACY))).x
        point = pipeline.run(problem, Request(accuracy=ACCURACY, max_iter=2)).point
        stale = point is not None and np.array_equal(point.x, earlier)
        expect(not stale, "max_iter=2", "x is the answer to the problem before")


def prints_nothing(backend: str) -> None:
    with _captured() as text:
        for status in _PROOFS:
            for _, case, pipeline in cases(backend, status):
                pipeline.run(case.problem, Request(accuracy=ACCURACY))
        takes_each_block_alone(backend)
    expect(not text.getvalue(), "verbose=False", f"printed {text.getvalue()[:200]!r}")


def keeps_results_apart(backend: str) -> None:
    """A later solve must not write into an earlier outcome."""
    for label, case, pipeline in cases(backend, "optimal"):
        request = Request(accuracy=ACCURACY)
        first = pipeline.run(case.problem, request)
        pipeline.run(
            derived(case.problem, b=case.problem.b + 0.25), replace(request, start=first.point)
        )
        expect_solution(label, case, first)


CONFORMANCE: tuple[Callable[[str], None], ...] = (
    finds_planted_solutions,
    takes_each_block_alone,
    claims_infeasibility,
    claims_unboundedness,
    reaches_checked_statuses,
    solves_again_with_new_vectors,
    solves_again_with_new_matrices,
    stops_at_an_iteration_limit,
    prints_nothing,
    keeps_results_apart,
    embedding.ends_where_solvers_cycle,
    embedding.survives_a_long_cone,
    embedding.works_in_a_forked_child,
    embedding.lets_signals_through,
    embedding.leaves_ctrl_c_alive_after_threads,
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
    expect(not failures, backend, "does not conform\n" + "\n".join(failures))


_PROOFS = frozenset({Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED})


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
