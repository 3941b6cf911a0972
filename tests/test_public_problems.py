"""Published problems, from the folder that QPBRIDGE_DATA names."""

import csv
import re

import numpy as np
import pytest
from scipy.io import mmread

import qpbridge as qb
from helpers import BACKENDS, assert_optimal, public_data


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("sequence", ["LIPMWALK", "WHLIPBAL"])
def test_mpc(sequence, backend):
    for step in range(30):
        problem = qb.read(public_data("mpc") / f"{sequence}{step}.npz")
        solution = qb.solve(problem, backend).raise_for_status()
        assert_optimal(problem, solution, 1e-8)
        assert solution.attempts[0].fused == (backend in ("auto", "active_set"))


def test_maros_meszaros_up_to_1000_variables():
    folder = public_data("maros_meszaros")
    with (folder / "optimal_values.csv").open() as file:
        published = {row["name"]: float(row["objective"]) for row in csv.DictReader(file)}
    statuses = []
    for path in sorted(folder.glob("*.mat")):
        problem = qb.read(path)
        if problem.n <= 1000:
            solution = qb.solve(problem)
            statuses.append(solution.status)
            assert solution.objective == pytest.approx(published[path.stem], rel=1e-5, abs=1e-5)
    assert set(statuses) == {"optimal"}


@pytest.mark.parametrize("bounded", [False, True])
def test_sparse_least_squares(bounded):
    folder = public_data("sparse_lsq")
    with (folder / "reference_values.csv").open() as file:
        _, *rows = csv.reader(file)
    assert len(rows) == 7
    for name, *_, free, non_negative in rows:
        C, d = (mmread(folder / f"{name}{end}.mtx", spmatrix=False) for end in ("", "_b"))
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
    solution = qb.solve(qb.LSQ(x[:, None] ** np.arange(len(exact)), y))
    assert solution.x == pytest.approx(exact, rel=10**-digits, abs=0)


def test_reported_problems():
    paths = sorted(public_data("reported").glob("*.npz"))
    assert {qb.solve(qb.read(path)).status for path in paths} == {"optimal"}
