"""One harness: each pass on each planted problem that it applies to."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import qpbridge as qb
from helpers import assert_farkas, assert_optimal, assert_ray, dense
from qpbridge import passes
from qpbridge.extend import Forecast, Outcome, Point
from qpbridge.planning import registry
from qpbridge.problem.cones import heads_of
from qpbridge.problem.derived import derived
from qpbridge.problem.facts import argument_names
from qpbridge.testing import planted

STEPS = registry.passes()
FOLLOWERS = {
    "norm": ["simplify_cones"],
    "rotated": ["simplify_cones"],
    "long": ["split_cones"],
    "free": ["least_distance"],
    "distance": ["ldp_to_nnls"],
}

# The vectors whose change may void a pass's work. For any other, `update` must keep it, unless
# it may remove variables.
WORK_DEPENDS_ON = {
    "compress": {"d"},
    "presolve": {"b", "h"},
    "simplify_cones": {"q", "b", "h"},
}


def weighted(problem):
    """The same LSQ, stated with weights."""
    w = 4.0 ** (np.arange(len(problem.d)) % 3)
    return problem.replace(C=problem.C / np.sqrt(w)[:, None], d=problem.d / np.sqrt(w), weights=w)


def after(case, *steps):
    """The planted problem and answer, some passes later."""
    for step in steps:
        rewrite = step.apply(case.problem)
        point = case.point and rewrite.forward(case.point)
        objective = point and rewrite.problem.objective(point.x)
        case = replace(case, problem=rewrite.problem, point=point, objective=objective)
    return case


def with_a_long_cone(case, copies=150):
    """The same problem, with each row under the last cone's norm spread over many."""
    cones, root = case.problem.cones, np.sqrt(copies)
    counts = np.where(np.arange(len(cones.offset)) > heads_of(cones)[-1], copies, 1)

    def spread(rows):
        return np.repeat((rows.T / np.where(counts > 1, root, 1)).T, counts, axis=0)

    sizes = [*cones.sizes[:-1], counts[heads_of(cones)[-1] :].sum()]
    longer = qb.Cones(spread(dense(cones.matrix)), spread(cones.offset), sizes)
    point = case.point and replace(case.point, z_cone=spread(case.point.z_cone))
    return replace(case, problem=case.problem.replace(cones=longer), point=point)


def variants(kind, singular, case):
    """Some passes apply only to what others make."""
    yield "planted", case
    if kind == "lsq":
        yield "weighted", replace(case, problem=weighted(case.problem))
        yield "norm", after(case, passes.NormEpigraph(), passes.ConesOnly())
    else:
        yield "rotated", after(case, passes.RotatedCone(), passes.ConesOnly())
    if kind == "socp":
        yield "long", with_a_long_cone(case)
    if kind == "lsq" and not singular:
        yield "free", after(case, passes.NullSpace())
        yield (
            "distance",
            after(case, passes.NullSpace(), passes.LeastDistance(), passes.SplitRanges()),
        )


def solved(rewrite, status):
    """Run the rewrite as a route would, with `auto` as the rest of the route."""

    def rest(problem, start):
        solution = qb.solve(problem)
        proof = solution.certificate
        if proof is None:
            parts = (getattr(solution, name) for name in ("x", "y", "z", "z_box", "z_cone"))
        else:
            parts = (proof.ray, proof.y, proof.z, proof.z_box, proof.z_cone)
        return Outcome(solution.status, Point.of(problem, *parts))

    outcome = rewrite.run(rest, None)
    assert outcome.status == status
    return outcome.point


def cases(status):
    for kind, singular, sparse in product(["lsq", "qp", "lp", "socp"], *[(False, True)] * 2):
        if status == "unbounded" and (kind == "lsq" or not singular):
            continue
        case = planted(kind, singular=singular, sparse=sparse, status=status)
        for origin, variant in variants(kind, singular, case):
            for step in STEPS:
                if isinstance(step.forecast(variant.problem.traits), Forecast):
                    name = f"{step}-{origin}-{kind}-{singular=}-{sparse=}"
                    if origin in ("planted", "weighted") or step.name in FOLLOWERS[origin]:
                        yield pytest.param(step, variant.problem, variant, id=name)


OPTIMAL = list(cases("optimal"))


def test_the_harness_reaches_every_pass():
    assert {case.values[0] for case in OPTIMAL} == set(registry.passes())


@pytest.mark.parametrize(("step", "problem", "case"), OPTIMAL)
class TestOptimal:
    def test_solutions_and_the_objective_come_back(self, step, problem, case):
        rewrite = step.apply(problem)
        assert_optimal(problem, solved(rewrite, "optimal"), 1e-6)
        if step.name != "proximal":  # whose `problem` is only its first step
            value = qb.solve(rewrite.problem).objective
            assert rewrite.restore_objective(value) == pytest.approx(case.objective)

    def test_a_solution_goes_forward(self, step, problem, case):
        rewrite = step.apply(problem)
        target = rewrite.centred(case.point.x) if step.name == "proximal" else rewrite.problem
        assert_optimal(target, rewrite.forward(case.point))

    def test_the_forecast_holds(self, step, problem, case):
        expected, found = step.forecast(problem.traits).traits, step.apply(problem).problem.traits
        assert found.form == expected.form
        assert found.definite >= expected.definite
        for size in ("variables", "residuals", "inequalities", "lower_limits", "bounds", "cones"):
            assert getattr(found, size) <= getattr(expected, size), size

    def test_new_vectors_equal_a_new_rewrite(self, step, problem, case):
        name = "d" if isinstance(problem, qb.LSQ) else "q"
        for changes in (
            {name: 2 * getattr(problem, name)},
            {"b": problem.b + 1, "h": problem.h + 0},
        ):
            other = derived(problem, **changes)
            updated, fresh = step.apply(problem).update(other), step.apply(other).problem
            if updated is None:
                removes_variables = isinstance(step, passes.Presolve) and step.variables
                assert removes_variables or changes.keys() & WORK_DEPENDS_ON.get(step.name, set())
                continue
            assert updated.source is other
            # These passes take their scale from the vectors that they first saw.
            if step.name in ("proximal", "rotated_cone", "scale"):
                expected = qb.solve(other)
                point = solved(updated, expected.status)
                if expected.status == "optimal":
                    assert other.objective(point.x) == pytest.approx(expected.objective)
                continue
            for field in set(argument_names(fresh)) - {"cones", "weights", "P"}:
                values = (dense(getattr(p, field)) for p in (updated.problem, fresh))
                np.testing.assert_allclose(*values, atol=1e-9, err_msg=field)
        assert step.apply(problem).update(derived(problem, ub=np.full(problem.n, 1e9))) is None


@pytest.mark.parametrize(("step", "problem", "case"), list(cases("infeasible")))
def test_farkas_certificates_come_back(step, problem, case):
    assert_farkas(problem, solved(step.apply(problem), "infeasible"), 1e-6)


@pytest.mark.parametrize(("step", "problem", "case"), list(cases("unbounded")))
def test_rays_come_back(step, problem, case):
    assert_ray(problem, solved(step.apply(problem), "unbounded").x)


def test_a_pass_says_what_it_needs():
    with pytest.raises(qb.UnsupportedError, match="normal_equations needs an LSQ"):
        qb.passes.NormalEquations().apply(qb.QP(1, 1))


@pytest.mark.parametrize("weights", [[2, 0, 1], [[2, 1, 0], [1, 2, 0], [0, 0, 0]], 3.0])
def test_weights_and_a_ridge_fold_exactly(weights):
    C, d = np.array([[1.0, 2], [3, -1], [0, 4]]), np.array([1.0, -2, 3])
    W = np.array(weights) if np.ndim(weights) == 2 else np.eye(3) * weights
    x = np.linalg.solve(C.T @ W @ C + 0.5 * np.eye(2), C.T @ W @ d)
    solution = qb.solve(qb.LSQ(C, d, weights=weights, ridge=0.5))
    assert solution.route[0] == "fold_weights"
    assert solution.x == pytest.approx(x)
    assert solution.objective == pytest.approx(0.5 * (C @ x - d) @ W @ (C @ x - d) + 0.25 * x @ x)
