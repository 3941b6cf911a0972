"""Ordinary data with large offsets, far-out parabolas and cancelling terms."""

import sys
import time
from collections import Counter

import numpy as np
import pytest
import scipy.linalg as la

import qpbridge as qb
from field_cases import FIELD_CASES, field_case, verdict
from helpers import BACKENDS, CONE_BACKENDS
from shifted import KINDS, outcome, shifted

CASES = {path.stem: path for path in FIELD_CASES}


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("name", CASES)
def test_field_cases(name, backend, capfd):
    problem, expect = field_case(CASES[name])
    if name == "root_gain_unbounded" and backend not in ("auto", *CONE_BACKENDS):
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
    found = verdict(problem, solution, rougher)
    assert found != "false", solution
    if found == "declined":  # then the backend's own point comes back, and the check rejects it too
        assert solution.message
        assert not qb.check(
            problem, solution.x, solution.y, solution.z, solution.z_box, solution.z_cone
        )


@pytest.mark.parametrize("feasible", [True, False])
@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
def test_the_origin_does_not_matter(backend, feasible):
    kinds = KINDS + ("socp",) * (backend in ("auto", "clarabel"))
    runs = [(seed, kinds[seed % len(kinds)]) for seed in range(30)]
    assert Counter(outcome(*run, backend, feasible=feasible) for run in runs) == {"right": 30}


@pytest.mark.parametrize("backend", ["daqp", "quadprog"])
@pytest.mark.parametrize("run", [(200, "qp"), (388, "qp"), (473, "lsq"), (748, "qp")])
def test_the_search_for_a_certificate_moves_its_origin_too(run, backend):
    assert outcome(*run, backend, feasible=False) == "right"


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
    assert solution.objective > 1.01 * truth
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
    assert {status for status, _, _ in expected} == {"optimal"}
    modules = [m for name, m in sys.modules.items() if name.startswith("qpbridge")]
    clocked = [m for m in modules if getattr(m, "perf_counter", None) is real]
    assert clocked
    for module in [time, *clocked]:
        monkeypatch.setattr(module, "perf_counter", lambda: 1000 * real())
    assert answers() == expected


def braking(steps, position, speed, wall):
    """A double integrator stops before a wall. Only the positions are far from the origin."""
    states = 2 * (steps + 1)
    A = np.zeros((states, states + steps))
    A[:2, :2] = np.eye(2)
    for k in range(steps):
        rows = slice(2 * k + 2, 2 * k + 4)
        A[rows, 2 * k : 2 * k + 4] = [[1, 0.5, -1, 0], [0, 1, 0, -1]]
        A[rows, states + k] = [0.125, 0.5]
    b = np.append([wall + position, speed], np.zeros(states - 2))

    def each(p, v, u):
        return np.append(np.tile([p, v], steps + 1), np.full(steps, u)).astype(float)

    bounds = {"lb": each(-np.inf, -5, -1), "ub": each(wall, 5, 1)}
    return qb.QP(np.diag(each(1, 0, 0.125)), -each(wall, 0, 0), A=A, b=b, **bounds), each(
        wall, 0, 0
    )


@pytest.mark.parametrize("backend", ["auto", "piqp", "clarabel", "daqp"])
@pytest.mark.parametrize("case", [(24, -6, 2, 1.7e9), (16, -3, 1, 1e8), (24, -2, 0, 5e6)])
def test_an_offset_in_some_variables_alone(case, backend):
    problem, origin = braking(*case)
    centred = qb.solve(braking(*case[:3], 0.0)[0], "quadprog").raise_for_status().x
    assert qb.solve(problem, backend).raise_for_status().x - origin == pytest.approx(
        centred, abs=1e-4
    )


def test_a_contradiction_that_is_small_beside_the_offset():
    assert qb.solve(braking(16, -4, 3, 1.7e9)[0]).status == "infeasible"  # it needs 4.5 to stop


def test_a_narrow_wedge_is_neither_empty_nor_open():
    closing = qb.QP(None, [-1, 0], G=[[1, -1], [-1, 1 + 1e-10]], h=[1, 1], lb=0)
    opening = qb.QP(None, [1, 0], G=[[1, -1], [-1 - 1e-10, 1]], h=[-1, 0], lb=0)
    assert qb.solve(closing).x[0] == pytest.approx(2e10, rel=1e-5)
    assert qb.solve(opening).x[0] == pytest.approx(1e10, rel=1e-5)
