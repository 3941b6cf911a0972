"""Ordinary data with large offsets, far-out parabolas and cancelling terms."""

import sys
import time
from collections import Counter

import numpy as np
import pytest
import scipy.linalg as la

import qpbridge as qb
from field_cases import FIELD_CASES, field_case, verdict
from helpers import BACKENDS
from shifted import KINDS, outcome, shifted

CASES = {path.stem: path for path in FIELD_CASES}


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("name", CASES)
def test_field_cases(name, backend, capfd):
    problem, expect = field_case(CASES[name])
    if name == "root_gain_unbounded" and backend not in ("auto", "clarabel"):
        with pytest.raises(qb.UnsupportedError, match="cones"):
            qb.solve(problem, backend)
        return
    solution = qb.solve(problem, backend)
    assert verdict(problem, solution, expect) == "right", solution
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", CASES)
def test_prepare_batches_and_check_agree_with_solve(name):
    problem, expect = field_case(CASES[name])
    target = "d" if isinstance(problem, qb.LSQ) else "q"
    vector = getattr(problem, target)
    solutions = (
        qb.prepare(problem).solve(**{target: vector.copy()}),
        qb.solve_batch(problem, **{target: vector[None]})[0],
    )
    for s in solutions:
        assert verdict(problem, s, expect) == "right", s
        if s.x is not None:
            assert qb.check(problem, s.x).ok == (s.status == "optimal")
            assert qb.check(problem, s.x, s.y, s.z, s.z_box, s.z_cone).ok == (s.status == "optimal")


@pytest.mark.parametrize("backend", ["auto", "clarabel", "osqp"])
@pytest.mark.parametrize("name", sorted(set(CASES) - {"root_gain_unbounded"}))
def test_without_refinement_an_answer_is_rougher_but_not_false(name, backend):
    problem, expect = field_case(CASES[name])
    solution = qb.solve(problem, backend, refine=False)
    rougher = {k: 100 * v if k.endswith("within") else v for k, v in expect.items()}
    assert verdict(problem, solution, rougher) != "false", solution


@pytest.mark.parametrize("feasible", [True, False])
@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
def test_the_origin_does_not_matter(backend, feasible):
    kinds = KINDS + ("socp",) * (backend in ("auto", "clarabel"))
    runs = [(seed, kinds[seed % len(kinds)]) for seed in range(30)]
    assert Counter(outcome(*run, backend, feasible=feasible) for run in runs) == {"right": 30}


@pytest.mark.parametrize("bits", [0, 30])
@pytest.mark.parametrize("kind", [*KINDS, "socp"])
def test_nor_does_it_matter_to_check(kind, bits):
    for seed in range(8):
        problem, x = shifted(seed, kind, bits=bits)
        assert qb.check(problem, x).ok, seed
        wrong = np.clip(x + 0.01 * np.cos(np.arange(len(x))), problem.lb, problem.ub)
        assert (wrong == x).all() or not qb.check(problem, wrong).ok, seed
        assert not qb.check(shifted(seed, kind, feasible=False, bits=bits)[0], x).ok, seed


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("offset", [2.0**27, 2.0**32])
def test_a_common_part_of_the_prices_excuses_nothing(backend, offset):
    problem = qb.QP(None, offset + np.array([3, 1, 4, 5, 2, 0]), A=np.ones(6), b=3, lb=0, ub=2)
    assert qb.solve(problem, backend).raise_for_status().x == pytest.approx([0, 1, 0, 0, 0, 2])


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("bits", [24, 30, 36])
def test_an_lp_that_falls_slowly_is_unbounded(backend, bits):
    problem = qb.QP(None, [1, -1 - 2.0**-bits, 1], [[-1, 1, 0], [1, -2, -1]], [1, 3], lb=0)
    solution = qb.solve(problem, backend)
    assert solution.status == "unbounded"
    assert solution.certificate.ray * 2.0**-bits == pytest.approx([1, 1, 0], rel=1e-4)
    assert not qb.check(problem, [0, 1, 0], z=[1, 0], z_box=[0, 0, -1])


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
def test_data_that_is_rounded_to_eleven_digits_still_solves(backend):
    problem = qb.QP(np.eye(3), [1, 2, 3], A=np.ones(3), b=1, lb=0.33333333334)
    assert qb.solve(problem, backend).raise_for_status().x == pytest.approx([1 / 3] * 3)


def pendulum(horizon):
    """Return the condensed MPC of an inverted pendulum, as a QP and as an LSQ."""
    step = la.expm(0.07 * np.array([[0, 1, 0], [9.81, 0, 1], [0, 0, 0]]))
    A, B = step[:2, :2], step[:2, 2]
    state, rows = np.c_[[0.2, 0], np.zeros((2, horizon))], []
    for k in range(horizon):
        state = A @ state
        state[:, 1 + k] = B
        rows.append(state)
    M = np.vstack([*rows, np.c_[np.zeros(horizon), 0.1**0.5 * np.eye(horizon)]])
    C, d = M[:, 1:], -M[:, 0]
    return qb.QP(C.T @ C, -C.T @ d, lb=-5, ub=5, constant=d @ d / 2), qb.LSQ(C, d, lb=-5, ub=5)


@pytest.mark.parametrize("backend", ["auto", "clarabel", "osqp"])
def test_an_answer_that_rounding_decides_is_inaccurate(backend):
    fine = qb.solve(pendulum(55)[0], backend).raise_for_status()
    problem, fit = pendulum(95)
    for stated in (problem, problem.replace(constant=0)):
        solution = qb.solve(stated, backend)
        assert solution.status == "inaccurate"
        assert "ill-conditioned" in solution.message
        assert "state the problem as an LSQ" in solution.message
        assert not qb.check(stated, solution.x)
    assert qb.solve(fit, backend).raise_for_status().objective == pytest.approx(
        fine.objective, 1e-5
    )


def test_an_unrefined_answer_that_is_far_off_is_inaccurate():
    problem, fit = pendulum(75)
    solution, truth = qb.solve(problem, "piqp", refine=False), qb.solve(fit).objective
    assert solution.objective > 1.5 * truth
    assert solution.status == "inaccurate"
    assert "refine=True" in solution.message


@pytest.mark.parametrize("backend", ["auto", "osqp", "nnls"])
def test_no_answer_depends_on_the_clock(backend, monkeypatch):
    names = ("huber_raw_timestamps", "svm_dual_offset_features", "synth_exact_fit_large")
    problems = [field_case(CASES[name])[0] for name in names] + [shifted(1, "lp")[0]]

    def answers():
        solutions = [qb.solve(problem.replace(), backend) for problem in problems]
        return [(s.status, s.x.tobytes(), [a.route for a in s.attempts]) for s in solutions]

    expected, real = answers(), time.perf_counter
    modules = [m for name, m in sys.modules.items() if name.startswith("qpbridge")]
    clocked = [m for m in modules if getattr(m, "perf_counter", None) is real]
    assert clocked
    for module in [time, *clocked]:
        monkeypatch.setattr(module, "perf_counter", lambda: 1000 * real())
    assert answers() == expected
