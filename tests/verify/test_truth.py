"""The check passes the exact answer however a problem is stated, and fails one slightly wrong."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import BACKENDS, assert_farkas, assert_ray
from qpbridge.testing import planted
from restatements import RESTATEMENTS, Stated

KINDS = ("lsq", "qp", "lp", "socp")
SCALES = (1.0, 1e-9, 1e-30, 1e-95, 1e-105, 1e-160, 1e-230, 1e-300)


def with_tiny_x(p, scale):
    matrix, offset, sizes = p.cones
    vectors = {name: scale * getattr(p, name) for name in ("lower", "upper", "lb", "ub", "x")}
    v = scale * p.v if p.M.nnz else p.v
    return replace(p, v=v, constant=0.0, cones=(matrix, scale * offset, sizes), **vectors)


def with_tiny_cost(p, scale):
    return replace(p, M=scale * p.M, v=scale * p.v, constant=0.0)


def with_tiny_rows(p, scale):
    factors, (matrix, offset, sizes) = np.where(np.arange(len(p.lower)) % 2, scale, 1.0), p.cones
    rows, cones = sp.csr_array(sp.diags(factors) @ p.rows), (scale * matrix, scale * offset, sizes)
    return replace(p, rows=rows, lower=factors * p.lower, upper=factors * p.upper, cones=cones)


def at_the_origin(p):
    """The planted data is exact, and so is this."""
    (matrix, offset, sizes), image, moved = p.cones, p.M @ p.x, p.rows @ p.x
    sides = {"lower": p.lower - moved, "upper": p.upper - moved, "lb": p.lb - p.x, "ub": p.ub - p.x}
    v, cones = p.v - image if p.is_fit else p.v + image, (matrix, offset + matrix @ p.x, sizes)
    return replace(p, v=v, cones=cones, x=0.0 * p.x, **sides)


SCALINGS = (with_tiny_x, with_tiny_cost, with_tiny_rows)


def drawn(kind, seed):
    """Return a restated problem, its minimiser, and a point whose cost or rows are 0.1% off."""
    random = np.random.default_rng([seed, len(kind)])
    n, singular, sparse = int(random.integers(6, 30)), *(random.random(2) < 0.5)
    case = planted(kind, seed, n=n, singular=singular, sparse=sparse)
    exact = Stated.of(case.problem, case.point.x)
    exact = at_the_origin(exact) if seed % 3 == 0 else exact
    wrong = replace(exact, x=exact.x + 1e-3 * np.cos(np.arange(n)))
    wrong = replace(wrong, x=wrong.x.clip(wrong.lb, wrong.ub))
    for k in random.choice(len(RESTATEMENTS), 2, replace=False):
        exact, wrong = (RESTATEMENTS[k](np.random.default_rng(seed), p) for p in (exact, wrong))
    scaling, scale = random.choice(SCALINGS), random.choice(SCALES)
    exact, wrong = scaling(exact, scale), scaling(wrong, scale)
    return exact.builder()(), exact.x, wrong.x


@pytest.mark.parametrize("kind", KINDS)
def test_the_exact_answer_passes(kind):
    cases = {seed: drawn(kind, seed) for seed in range(60)}
    assert [seed for seed, (problem, x, _) in cases.items() if not qb.check(problem, x)] == []


@pytest.mark.parametrize("kind", KINDS)
def test_a_point_that_is_slightly_wrong_fails(kind):
    cases = {seed: drawn(kind, seed) for seed in range(40)}
    assert [seed for seed, (problem, _, x) in cases.items() if qb.check(problem, x)] == []


@pytest.mark.parametrize("scaling", SCALINGS)
@pytest.mark.parametrize("scale", [2.0**-300, 2.0**-540, 2.0**-1000])
@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_tiny_data_has_the_same_minimiser_at_every_entry_point(kind, singular, scale, scaling):
    case = planted(kind, n=6, singular=singular)
    assert case.unique_x
    stated = scaling(Stated.of(case.problem, case.point.x), scale)
    problem = stated.builder()()
    prepared, lb = qb.prepare(problem), np.array(problem.lb)
    steps = [prepared.solve(lb=lb) for _ in range(2)]
    for solution in (qb.solve(problem), *steps, qb.solve_batch(problem, lb=lb[None])[0]):
        assert solution.raise_for_status().x == pytest.approx(stated.x, rel=1e-7, abs=0)
        assert solution.objective == pytest.approx(stated.cost(stated.x), rel=1e-7, abs=1e-320)


@pytest.mark.parametrize("kind", ["qp", "lp", "socp"])
def test_tiny_data_has_its_multipliers_and_certificates(kind):
    def solved(scaling, **how):
        problem = planted(kind, **how).problem
        tiny = scaling(Stated.of(problem, np.zeros(problem.n)), scale).builder()()
        return problem, tiny, qb.solve(tiny)

    scale = 2.0**-400
    for scaling in SCALINGS:
        _, tiny, found = solved(scaling)
        assert qb.check(tiny, found.x, found.y, found.z, found.z_box, found.z_cone)
        assert not qb.check(tiny, found.x, 2 * found.y, found.z, found.z_box, found.z_cone)
    problem, _, found = solved(with_tiny_x, status="infeasible")
    parts = {k: scale * getattr(found.certificate, k) for k in ("y", "z", "z_box", "z_cone")}
    assert_farkas(problem, replace(found.certificate, **parts))
    problem, _, found = solved(with_tiny_cost, status="unbounded", singular=True)
    assert_ray(problem, scale * found.certificate.ray)


@pytest.mark.parametrize("scale", [1e-20, 1e-90, 1e-120, 1e-300])
def test_a_cone_that_is_far_from_binding_hides_no_error(scale):
    ball = qb.Cone(np.eye(2), [0.1, 0], e=1)
    problem = qb.SOCP([-3 * scale, scale], [ball], P=[[2, 1], [1, 2]], lb=[-1, 0])
    assert qb.solve(problem).raise_for_status().x / scale == pytest.approx([1.5, 0])
    assert qb.check(problem, [1.5 * scale, 0])
    assert not qb.check(problem, [1.51 * scale, 0])


def test_a_magnified_step_leaves_no_other_matrices_behind():
    prepared = qb.prepare(qb.QP(np.eye(2), [-2, -2], G=[[0, 0], [1, 0]], h=[1, 0]))
    prepared.solve(P=4 * np.eye(2))
    prepared.solve(h=np.array([1e-200, 0]))
    assert prepared.solve().x == pytest.approx([0, 2])


def test_residuals_and_messages_are_in_the_units_of_tiny_data():
    problem = qb.QP(np.eye(2), [-2, 0], G=[[1e-200, 0]], h=[1e-200])
    assert qb.check(problem, [2, 0]).residuals.primal == pytest.approx(1e-200, abs=0)
    crossed = qb.QP(np.eye(2), None, lb=[2e-200, 0], ub=[1e-200, 1])
    assert "lb[0] = 2e-200" in qb.solve(crossed).message


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("kind", [qb.LSQ, qb.QP])
def test_a_regulator_decays_to_the_least_float_beside_bounds_of_one(kind, backend):
    """The least u² + x² with x − u = b has x = b/2."""
    prepared = qb.prepare(kind(np.eye(2), [0, 0], A=[[-1, 1]], b=1, lb=-1, ub=1), backend)
    for exponent in range(0, -1074, -29):
        x = prepared.solve(b=np.array([2.0**exponent])).raise_for_status().x
        assert np.ldexp(x, -exponent) == pytest.approx([-0.5, 0.5])


@pytest.mark.parametrize("seed", range(20))
def test_a_point_beside_a_degenerate_vertex_is_judged_by_its_distance(seed):
    """Its error leaves a tiny slack in the rows that are tight without a multiplier."""
    random, n, is_lp = np.random.default_rng(seed), 4, seed % 2
    G, x, z = random.normal(size=(2 * n + 2, n)), random.normal(size=n), np.zeros(2 * n + 2)
    z[: n if is_lp else 2] = 1.0
    h = G @ x + (np.arange(len(G)) >= n + 2)
    problem = qb.QP(None, -G.T @ z, G, h) if is_lp else qb.QP(np.eye(n), -G.T @ z - x, G, h)
    for error in (1e-13, 1e-12, 1e-11, 1e-10, 1e-5):
        near = x * (1 + error * random.uniform(-1, 1, n))
        assert qb.check(problem, near).ok == qb.check(problem, near, z=z).ok == (error < 1e-8)
