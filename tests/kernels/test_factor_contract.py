"""What the finisher counts on, for every `Factor`. Dense NumPy gives the expected values."""

from math import inf

import numpy as np
import pytest
import scipy.sparse as sp

import qpbridge as qb
from helpers import dense
from qpbridge.kernels.check import Judge, Level
from qpbridge.kernels.data import Work
from qpbridge.kernels.dense import BoxFactor, CholeskyFactor
from qpbridge.kernels.finish import AssembledFactor, Factor, Finisher, Mode, Options
from qpbridge.kernels.sparse import FaceSystem, IterativeFactor, ProjectedCG
from qpbridge.problem.answers import Point, parts_of
from qpbridge.problem.stacked import StackedConstraints
from qpbridge.solving.config import DEFAULTS
from qpbridge.solving.sparse_engine import KeptSparseEngine
from qpbridge.testing import planted
from qpbridge.verify.kkt import assembled_factor
from qpbridge.verify.optimality import set_curvature


def ledger():
    work = Work()
    work.run = 1e7
    work.allow(1)
    return work


def face_system(problem, judge):
    return KeptSparseEngine(problem, DEFAULTS, 1.0).engine(problem).factor


def iterative_factor(problem, judge):
    work = ledger()
    work.allow(inf)
    return IterativeFactor(ProjectedCG(problem.objective_matrix, isinstance(problem, qb.LSQ)), work)


ONLY_BOUNDS = (BoxFactor, IterativeFactor)
MAKE = {
    AssembledFactor: lambda problem, judge: assembled_factor(StackedConstraints(problem), Work()),
    BoxFactor: lambda problem, judge: BoxFactor(CholeskyFactor(judge)),
    CholeskyFactor: lambda problem, judge: CholeskyFactor(judge),
    FaceSystem: face_system,
    IterativeFactor: iterative_factor,
}
every_factor = pytest.mark.parametrize("kind", MAKE, ids=lambda kind: kind.__name__)


def test_every_factor_is_here():
    assert set(Factor.__subclasses__()) == set(MAKE)


def drawn(random, kind, *, fit, sparse):
    """A well-conditioned problem. Some sizes get plain loops, and others BLAS."""
    n = int(random.choice([1, 2, 5, 13, 40, 90]))
    m, p = (0, 0) if kind in ONLY_BOUNDS else (n, n // 4)
    store = sp.csr_array if sparse else np.array
    C, G, A = (random.standard_normal((rows, n)) for rows in (2 * n + 3, m, p))
    rows = {"G": store(G), "h": np.ones(m), "h_lower": -np.ones(m), "A": store(A), "b": np.ones(p)}
    if fit:
        return qb.LSQ(store(C), np.ones(len(C)), lb=-1, ub=1, **rows)
    return qb.QP(store(C.T @ C), np.ones(n), lb=-1, ub=1, **rows)


def drawn_face(random, problem):
    m, p, n = len(problem.h), len(problem.b), problem.n
    face = np.zeros(m + p + n, np.int8)
    face[m : m + p] = 1
    chosen = random.permutation(np.flatnonzero(face == 0))[: random.integers(n // 2 + 1)]
    face[chosen] = random.choice([-1, 1], len(chosen))
    return face


def conditions(problem, face):
    """Return the matrix of `Factor`'s docstring, and a mask of the unknowns that a step moves."""
    n, M = problem.n, dense(problem.objective_matrix)
    P, B = (np.zeros((n, n)), M) if isinstance(problem, qb.LSQ) else (M, M[:0])
    N = np.vstack([dense(problem.G), dense(problem.A), np.zeros((n, n))])
    K = np.block([
        [P, N.T, B.T],
        [N, np.zeros((len(N), len(N) + len(B)))],
        [B, np.zeros((len(B), len(N))), -np.eye(len(B))],
    ])  # fmt: skip
    moves = np.concatenate([face[-n:] == 0, face[:-n] != 0, np.zeros(n), np.ones(len(B))])
    return K, moves.astype(bool)


@every_factor
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("fit", [False, True])
def test_a_step_solves_the_conditions_of_each_face_in_turn(kind, fit, sparse):
    random = np.random.default_rng(0)
    for _ in range(8):
        problem = drawn(random, kind, fit=fit, sparse=sparse)
        judge = Judge(problem, 1e-8, inf)
        factor = MAKE[kind](problem, judge)
        for _ in range(6):  # those that can be updated go on from the last face
            face = drawn_face(random, problem)
            K, moves = conditions(problem, face)
            right = random.standard_normal(len(K)) * moves
            expected = np.linalg.solve(K[moves][:, moves], right[moves])
            steps = list(factor.steps(judge, face, right))
            assert steps
            for step, held, contraction in steps:
                error = abs(step[moves] - expected).max(initial=0) / abs(expected).max(initial=1)
                assert error <= min(1e-4, max(contraction, 1e-13))
                assert not step[: problem.n][~moves[: problem.n]].round(9).any()
                assert held == face.tolist()


@pytest.mark.parametrize("kind", [kind for kind in MAKE if kind not in ONLY_BOUNDS])
def test_dependent_constraints_are_left_out_or_regularised(kind):
    """The step to x₀ + x₁ = 2, stated twice, is (1, 1, 0), and the two multipliers share −1."""
    problem = qb.QP(np.eye(3), None, [[1, 1, 0], [2, 2, 0]], [2, 4])
    judge, face = Judge(problem, 1e-8, inf), np.array([1, 1, 0, 0, 0], np.int8)
    factor = MAKE[kind](problem, judge)
    held = np.array(next(factor.steps(judge, face, np.zeros(8)))[1])
    right = np.concatenate([np.zeros(3), problem.h * held[:2], np.zeros(3)])
    step = next(factor.steps(judge, face, right))[0]
    assert held[:2].any()
    assert [*step[:3], step[3] + 2 * step[4]] == pytest.approx([1, 1, 0, -1], abs=1e-5)


def in_a_box(seed, problem_kind):
    """A planted problem with bounds only: x is at −1, inside and at 1 in turn."""
    random, side = np.random.default_rng(seed), np.arange(12) % 3 - 1.0
    C, x = random.standard_normal((30, 12)), np.where(side, side, random.uniform(-0.5, 0.5, 12))
    d = C @ (x + np.linalg.solve(C.T @ C, side))
    problem = qb.LSQ(C, d) if problem_kind == "lsq" else qb.QP(C.T @ C, -C.T @ d)
    return problem.replace(lb=-1, ub=1), Point.of(problem, x, z_box=side)


@every_factor
@pytest.mark.parametrize("thorough", [False, True])
@pytest.mark.parametrize("problem_kind", ["qp", "lsq"])
def test_the_finisher_reaches_the_planted_answer_from_a_rough_one(kind, problem_kind, thorough):
    for seed in range(10):
        case = planted(problem_kind, seed, sparse=seed % 2 == 1)
        problem, exact = (
            in_a_box(seed, problem_kind) if kind in ONLY_BOUNDS else (case.problem, case.point)
        )
        random = np.random.default_rng(seed)
        rough = Point(
            *(part + 0.03 * random.standard_normal(len(part)) for part in parts_of(exact))
        )
        judge = set_curvature(Judge(problem, 1e-8, inf), problem)
        factor, options = (
            MAKE[kind](problem, judge),
            Options(Mode.THOROUGH if thorough else Mode.CHEAP),
        )
        result = Finisher(judge).finish(rough, factor, options, ledger())
        assert result.level == Level.CONFIRMED
        expected = np.concatenate([exact.x, exact.z, exact.y, exact.z_box])
        assert result.answer == pytest.approx(expected, abs=1e-11)


def test_the_finisher_takes_newton_steps_on_cones():
    for seed in range(10):
        case, random = planted("socp", seed), np.random.default_rng(seed)
        problem, parts = case.problem, parts_of(case.point)
        rough = Point(*(part + 1e-3 * random.standard_normal(len(part)) for part in parts))
        finisher = Finisher(set_curvature(Judge(problem, 1e-8, inf), problem))
        result = finisher.finish(
            rough,
            assembled_factor(StackedConstraints(problem), Work()),
            Options(Mode.THOROUGH),
            ledger(),
        )
        assert result.x == pytest.approx(case.point.x, abs=1e-10)
