"""Every kind of problem, through every format that can hold it, keeps its planted optimum."""

from functools import cache

import highspy
import numpy as np
import pytest

import qpbridge as qb
from helpers import ROOT, dense
from qpbridge.problem.derived import marked
from qpbridge.testing import planted

KINDS = ["lp", "qp", "socp", "linear socp", "lsq", "weighted lsq", "rewritten lsq"]
NAMES = ["Constant", "e1", "a b", "x[0]", "...100", "2", "RHS", "free", "é", "_cone_0", "$", "inf"]


@cache
def case(kind, seed):
    """Return a problem with any of: sparse data, a constant, a maximisation, awkward names."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    singular, sparse, named, maximize = random.random(4) < 0.5
    singular = kind == "linear socp" or (singular and kind != "socp")
    made = planted(kind.split()[-1], seed, n=6, singular=singular, sparse=sparse)
    problem, best = made.problem, made.objective
    if kind == "weighted lsq":
        root = 2.0 ** random.integers(-2, 3, len(problem.d))
        C = dense(problem.C) / root[:, None]
        problem = problem.replace(C=C, d=problem.d / root, weights=root**2)
    elif kind == "rewritten lsq":
        problem = qb.passes.NormalEquations().apply(problem).problem
        problem = qb.passes.RotatedCone().apply(problem).problem
    elif kind != "lsq":
        constant = random.choice([0, 1e-7, -12.625, 1e6])
        problem, best = problem.replace(constant=constant), best - problem.constant + constant
        if maximize:
            problem, best = marked(problem, problem.names, True), -best
    if named:
        problem = problem.with_names(x=random.permutation(NAMES)[: problem.n].tolist())
    return problem, best


@pytest.mark.parametrize("extension", [".mps", ".lp", ".cbf", ".json", ".npz", ".mat"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_comes_back(tmp_path, kind, extension):
    path = tmp_path / f"a{extension}"
    for seed in range(6):
        problem, best = case(kind, seed)
        if extension == ".cbf" and kind not in ("lp", "linear socp", "rewritten lsq"):
            with pytest.raises(qb.FormatError, match="cannot hold a quadratic objective"):
                qb.write(problem, path)
            continue
        qb.write(problem, path)
        found = qb.read(path)
        assert found.n == problem.n
        assert qb.solve(found).objective == pytest.approx(best, rel=1e-9, abs=1e-7)
        if extension in (".mps", ".lp") and not len(problem.cones):
            highs = highspy.Highs()
            highs.setOptionValue("output_flag", False)
            assert highs.readModel(str(path)) == highs.run() == highspy.HighsStatus.kOk
            assert highs.getObjectiveValue() == pytest.approx(best, rel=1e-6, abs=1e-5)


@pytest.mark.parametrize("name", ["fit.lp", "fit.cbf"])
def test_a_constant_that_the_second_release_wrote_in_numpys_words(name):
    """Both hold the fit of [1, 3] by one number."""
    path = ROOT / "tests/data/released" / name
    assert "np.float64" in path.read_text()
    solution = qb.solve(qb.read(path))
    assert [solution.x[0], solution.objective] == pytest.approx([2, 1])
