"""The judge's measures, against the same sums in dense NumPy."""

from math import inf

import numpy as np
import pytest

import qpbridge as qb
from helpers import dense, force, gradient, support, violation
from qpbridge.kernels.check import Judge, Level
from qpbridge.problem.answers import Point, parts_of
from qpbridge.testing import planted

every_kind = pytest.mark.parametrize("kind", ["lsq", "qp", "lp", "socp"])
both_storages = pytest.mark.parametrize("sparse", [False, True])


def disturbed(case, random):
    """Return a point near the answer, with x in its bounds and the multipliers' signs right."""
    problem, point = case.problem, case.point
    x = np.clip(point.x + 0.1 * random.standard_normal(problem.n), problem.lb, problem.ub)
    scaled = (part * random.uniform(0.5, 1.5, len(part)) for part in parts_of(point)[1:4])
    return Point(x, *scaled, 1.25 * point.z_cone)


@every_kind
@both_storages
def test_the_residuals_and_the_objective(kind, sparse):
    for seed in range(10):
        case = planted(kind, seed, n=6 + 5 * seed, sparse=sparse)
        problem, point = case.problem, disturbed(case, np.random.default_rng(seed))
        found = Judge(problem, 1e-8, inf).assess(point)
        slope, errors = gradient(problem, point.x), found.errors
        gap = point.x @ slope + support(problem, point)
        assert found.level == Level.FAILS
        assert errors["primal"] == pytest.approx(violation(problem, point.x))
        assert errors["dual"] == pytest.approx(abs(slope + force(problem, point)).max())
        assert errors["duality_gap"] == pytest.approx(abs(gap))
        assert Judge(problem, 1e-8, inf).exact_gap(point) == pytest.approx(gap)
        M, x = dense(problem.objective_matrix), point.x
        value = np.sum((M @ x - problem.d) ** 2) if kind == "lsq" else x @ (M @ x + 2 * problem.q)
        assert found.value == pytest.approx(value / 2 + getattr(problem, "constant", 0))


@every_kind
@both_storages
def test_a_planted_answer_is_at_rounding_level_on_its_own_face(kind, sparse):
    for seed in range(10):
        case = planted(kind, seed, n=6 + 5 * seed, sparse=sparse)
        judge, point = Judge(case.problem, 1e-8, inf), case.point
        assert judge.assess(point, 0.0).error <= 1e-12
        multipliers = np.concatenate([point.z, 0 * point.y, point.z_box])
        face = judge.face(point, 0.0, 0.0, True)[: len(multipliers)]
        assert (face == np.sign(multipliers))[multipliers != 0].all()


@every_kind
@both_storages
def test_multipliers_that_prove_nothing_are_refused(kind, sparse):
    for seed in range(10):
        case = planted(kind, seed, sparse=sparse)
        assert Judge(case.problem, 1e-8, inf).refutation(case.point) is None


def test_a_certificate_is_completed_and_normalised():
    for seed in range(20):
        random = np.random.default_rng(seed)
        n, gap = int(random.integers(1, 30)), random.uniform(0.1, 5)
        G, z = random.standard_normal((n + 2, n)), random.uniform(1, 2, n + 2)
        h = random.standard_normal(n + 2)
        h -= z * (z @ h + abs(z @ G).sum() + gap) / (z @ z)  # in the box, z'Gx >= −|z'G|
        problem = qb.QP(None, np.zeros(n), G, h, lb=-1, ub=1)
        found = Judge(problem, 1e-8, inf).refutation(Point.of(problem, z=z))
        assert found[n:] == pytest.approx(np.append(z, -z @ G) / gap)
