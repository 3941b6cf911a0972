"""Published problems, from the folder that QPBRIDGE_DATA names."""

import csv
import re

import numpy as np
import pytest
from scipy.io import mmread

import qpbridge as qb
from helpers import (
    BACKENDS,
    assert_farkas,
    assert_irreducible,
    assert_optimal,
    assert_ray,
    assert_same_problem,
    public_data,
)


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("sequence", ["LIPMWALK", "WHLIPBAL"])
def test_mpc(sequence, backend):
    for step in range(30):
        problem = qb.read(public_data("mpc") / f"{sequence}{step}.npz")
        solution = qb.solve(problem, backend).raise_for_status()
        assert_optimal(problem, solution, 1e-8)
        assert solution.attempts[0].fused == (backend in ("auto", "active_set"))


def published_values(folder):
    with (public_data(folder) / "optimal_values.csv").open() as file:
        return {row["name"]: float(row["objective"]) for row in csv.DictReader(file)}


def test_maros_meszaros_up_to_1000_variables():
    folder, published = public_data("maros_meszaros"), published_values("maros_meszaros")
    statuses = []
    for path in sorted(folder.glob("*.mat")):
        problem = qb.read(path)
        if problem.n <= 1000:
            solution = qb.solve(problem)
            statuses.append(solution.status)
            assert solution.objective == pytest.approx(published[path.stem], rel=1e-5, abs=1e-5)
    assert set(statuses) == {"optimal"}


@pytest.mark.filterwarnings("ignore:.*spmatrix")  # a keyword that the oldest SciPy lacks
@pytest.mark.parametrize("bounded", [False, True])
def test_sparse_least_squares(bounded):
    folder = public_data("sparse_lsq")
    with (folder / "reference_values.csv").open() as file:
        _, *rows = csv.reader(file)
    assert len(rows) == 7
    for name, *_, free, non_negative in rows:
        C, d = (mmread(folder / f"{name}{end}.mtx") for end in ("", "_b"))
        solution = qb.solve(qb.LSQ(C, d, lb=0 if bounded else None)).raise_for_status()
        expected = float(non_negative if bounded else free)
        assert (2 * solution.objective) ** 0.5 == pytest.approx(expected, rel=1e-8), name


@pytest.mark.parametrize("name", ["LISWET1", "QSCSD6", "QSHARE2B", "UBH1"])
def test_refinement_reaches_1e_9_on_degenerate_and_ill_conditioned_problems(name):
    problem = qb.read(public_data("maros_meszaros") / f"{name}.mat")
    assert_optimal(problem, qb.solve(problem, abs_tol=1e-9).raise_for_status(), 1e-9)


@pytest.mark.parametrize(("name", "digits"), [("Filip", 6.6), ("Norris", 13.1), ("Wampler5", 14)])
def test_nist(name, digits):
    lines = (public_data("nist") / f"{name}.dat").read_text().splitlines()
    exact = [float(line.split()[1]) for line in lines[:60] if re.match(r"\s*B\d+ ", line)]
    y, x = np.loadtxt(lines[60:]).T
    solution = qb.solve(qb.LSQ(np.vander(x, len(exact), increasing=True), y))
    assert solution.x == pytest.approx(exact, rel=10**-digits, abs=0)


def test_reported_problems():
    paths = sorted(public_data("reported").glob("*.npz"))
    assert {qb.solve(qb.read(path)).status for path in paths} == {"optimal"}


def with_sorted_rows(problem):
    key = np.random.default_rng(0).random(problem.n)
    g = np.lexsort((problem.h, problem.h_lower, (problem.G @ key).round(6)))
    a = np.lexsort((problem.b, (problem.A @ key).round(6)))
    return problem.replace(
        G=problem.G[g], h=problem.h[g], h_lower=problem.h_lower[g], A=problem.A[a], b=problem.b[a]
    )


def test_qps_files_equal_their_mat_twins():
    published = published_values("maros_meszaros")
    paths = [path for path in public_data("mps").iterdir() if path.suffix in (".QPS", ".SIF")]
    assert len(paths) == 21
    for path in paths:
        problem = qb.read(path)
        twin = qb.read(public_data("maros_meszaros") / f"{path.stem}.mat")
        # The twins carry their converter's rounding, and its order of rows.
        assert_same_problem(with_sorted_rows(problem), with_sorted_rows(twin), tol=1e-12)
        objective = qb.solve(problem).raise_for_status().objective
        assert objective == pytest.approx(published[path.stem], rel=1e-5, abs=1e-5), path.name


@pytest.mark.parametrize(
    ("pattern", "objective"), [("qjh*", -5.25), ("2821*", -6), ("boeing2*", -315.01872802)]
)
def test_mps_files(pattern, objective):
    found = [qb.solve(qb.read(path)) for path in public_data("mps").glob(pattern)]
    assert {solution.status for solution in found} == {"optimal"}
    assert [s.objective for s in found] == pytest.approx([objective] * len(found), rel=1e-10)


def test_an_unbounded_lp():
    problem = qb.read(public_data("mps") / "gas11.mps")
    assert_ray(problem, qb.solve(problem).certificate.ray)


@pytest.mark.parametrize("backend", ["auto", "clarabel"])
def test_errors_that_cancel_in_the_gap_do_not_hide_a_wrong_objective(backend):
    solution = qb.solve(qb.read(public_data("maros_meszaros") / "UBH1.mat"), backend)
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(1.1160008))


def test_cblib():
    published, paths = published_values("cblib"), sorted(public_data("cblib").glob("*.cbf.gz"))
    assert len(paths) == 8
    for path in paths:
        problem, name = qb.read(path), path.name.removesuffix(".cbf.gz")
        solution = qb.solve(problem).raise_for_status()
        if name == "sambal":  # it has no published value
            assert_optimal(problem, solution)
        else:
            assert solution.objective == pytest.approx(published[name], rel=2e-5), name


def test_infeasible_lps_and_their_conflicts():
    paths = sorted(public_data("infeasible").glob("*.mps"))
    assert len(paths) == 10
    for path in paths:
        problem = qb.read(path)
        assert_farkas(problem, qb.solve(problem).certificate)
        conflict = qb.conflict(problem)
        assert conflict.irreducible
        assert_irreducible(problem, conflict.members)


def test_a_certificate_from_rounded_data_is_found_in_silence(capfd):
    problem = qb.read(public_data("netlib") / "infeasible/gran.mps.gz")
    solution = qb.solve(problem)
    assert (solution.status, len(solution.attempts)) == ("infeasible", 1)
    assert qb.solve(problem, "piqp", time_limit=3).status in ("limit", "infeasible")
    assert capfd.readouterr() == ("", "")
