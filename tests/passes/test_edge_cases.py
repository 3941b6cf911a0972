"""Rank deficiency, sparsity, and the corners of single passes."""

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import BACKENDS, assert_farkas, assert_optimal
from qpbridge import passes


@pytest.mark.parametrize("kind", ["qp", "lsq"])
class TestNullSpace:
    def problem(self, kind, **constraints):
        if kind == "qp":
            return qb.QP(np.eye(3), [-1, -2, -3], **constraints)
        return qb.LSQ(np.eye(3), [1, 2, 3], **constraints)

    @pytest.mark.parametrize(
        ("constraints", "x"),
        [
            ({"A": [[1, 1, 0], [0, 1, 1], [1, 2, 1]], "b": [1, 3, 4]}, [1 / 3, 2 / 3, 7 / 3]),
            ({"A": np.eye(3), "b": [4, 5, 6], "lb": 4}, [4, 5, 6]),
            ({"A": [[0, 0, 0]], "b": [0]}, [1, 2, 3]),
            ({"A": [[1, 1, 0]], "b": [1], "G": [[3, 3, 0], [0, 0, 1]], "h": [3, 1]}, [0, 1, 1]),
        ],
    )
    def test_dependent_and_deciding_equalities(self, kind, constraints, x):
        source = self.problem(kind, **constraints)
        rewrite = passes.NullSpace().apply(source)
        assert len(rewrite.problem.b) == 0
        point = rewrite.restore(qb.solve(rewrite.problem))
        assert point.x == pytest.approx(x)
        assert_optimal(source, point)

    @pytest.mark.parametrize(
        "constraints",
        [
            {"A": [[1, 1, 0], [0, 1, 1], [1, 2, 1]], "b": [2, 2, 5]},
            {"A": np.eye(3), "b": [4, 5, 6], "ub": 5},
        ],
    )
    def test_contradictions_give_a_certificate(self, kind, constraints):
        source = self.problem(kind, **constraints)
        solution = qb.solve(source, "nnls")
        assert_farkas(source, solution.certificate)
        assert solution.timings.backend == 0


def test_a_psd_hessian_can_be_pd_on_the_null_space():
    problem = qb.QP(np.diag([1, 0]), [0, 1], A=[1, 1], b=1)
    assert passes.NullSpace().apply(problem).problem.traits.definite


@pytest.mark.parametrize("store", [np.array, sp.csr_array])
@pytest.mark.parametrize("step", [passes.QPToLSQ(), passes.NormEpigraph()])
def test_a_singular_p_needs_q_in_its_range(step, store):
    P = store([[1.0, 1, 0], [1, 1, 0], [0, 0, 0]])
    source = qb.QP(P, [-3, -3, 0], lb=0, ub=1, constant=1)
    rewrite = step.apply(source)
    solution = qb.solve(rewrite.problem)
    assert_optimal(source, rewrite.restore(solution))
    assert rewrite.restore_objective(solution.objective) == pytest.approx(-3)
    for q in ([-3, -2, 0], [-3, -3, 1]):
        with pytest.raises(qb.UnsupportedError, match="range of P"):
            step.apply(source.replace(q=q))


@pytest.mark.parametrize(
    "step", ["QPToLSQ", "NormEpigraph", "RotatedCone", "ConesOnly", "Proximal"]
)
def test_sparse_data_stays_sparse(step):
    n = 2000
    P = sp.diags_array([-np.ones(n - 1), 3 * np.ones(n), -np.ones(n - 1)], offsets=[-1, 0, 1])
    problem = qb.QP(P, np.ones(n), A=sp.csr_array(np.ones((1, n))), b=1, lb=0)
    assert getattr(passes, step)().apply(problem).problem.traits.entries < 10 * n


def test_a_large_sparse_c_is_compressed_block_by_block(monkeypatch):
    for module in ("qpbridge.passes.compress", "qpbridge.problem.factors"):
        monkeypatch.setattr(f"{module}.BLOCK_ENTRIES", 50)
    monkeypatch.setattr("qpbridge.problem.factors.CACHE_ENTRIES", 50)
    C = sp.random_array((200, 5), density=0.3, rng=0)
    problem = qb.LSQ(C, np.arange(200))
    compressed = passes.Compress().apply(problem).problem
    assert compressed.C.shape == (6, 5)
    assert compressed.objective(np.arange(5)) == pytest.approx(problem.objective(np.arange(5)))


def test_an_exact_fit_through_the_norm_has_zero_multipliers():
    solution = qb.solve(qb.LSQ(np.eye(2), [1, 2], lb=0), "clarabel", via="norm_epigraph")
    assert [*solution.x, *solution.z_box] == pytest.approx([1, 2, 0, 0], abs=1e-12)


def test_a_far_minimiser_does_not_look_infeasible_to_nnls():
    wedge = qb.LSQ(np.eye(2), [0, 0], [[1, -1e-7], [-1, -1e-7]], [-1, -1])
    solution = qb.solve(wedge, "nnls", refine=False, tol=1e-6)
    assert solution.x == pytest.approx([0, 1e7], abs=1e-2)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("q", "cones", "x"),
    [
        (
            [1, 1],
            [qb.Cone(None, None, [1, 0], -1), qb.Cone([[0, 0]] * 2, [3, 4], [0, 1], 0)],
            [1, 5],
        ),
        ([1, 1], [qb.Cone(np.eye(2), [-1, -2], None, 0)], [1, 2]),
        ([0.5, 1], [qb.Cone([1, 0], [-3], [0, 1], 0)], [3, 0]),
        ([0, 2], [qb.Cone([[1, 0], [1, 0]], [-1, -7], [0, 3], 0)], [4, 2**0.5]),
        ([0, 2], [qb.Cone([[1, 0], [2, 0]], [-1, -2], [0, 1], 5)], [1, -5]),
        ([-4, 1], [qb.Cone([[2, 0], [0, 1]], [0, -1], [0, 1], 1)], [2, 4]),
    ],
)
def test_cones_that_are_none(backend, q, cones, x):
    problem = qb.SOCP(q, cones)
    solution = qb.solve(problem, backend, via="simplify_cones").raise_for_status()
    assert solution.x == pytest.approx(x, abs=1e-7)
    assert_optimal(problem, solution)
