"""Small problems that are hard to get right, beside solvers called directly."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import lsq_linear, nnls

import qpbridge as qb
from lsq_forms import exact_fit
from scoring import directly, residual
from timing import public_data, table

BACKENDS = ("auto", "active_set", "nnls", "clarabel", "daqp", "osqp", "piqp", "quadprog")
PEERS = ("clarabel", "daqp", "osqp", "piqp", "quadprog")

# The digits that exact arithmetic on the float64 data gets.
NIST_LIMITS = {"Filip": 7.6, "Wampler2": 13.2, "Pontius": 13.5, "Norris": 14.1, "Longley": 14.6}
NIST_LIMITS |= {"NoInt1": 14.7}


def as_qp(p):
    if isinstance(p, qb.QP):
        return p
    return qb.QP(p.C.T @ p.C, -p.C.T @ p.d, p.G, p.h, p.A, p.b, p.lb, p.ub, h_lower=p.h_lower)


def is_right(problem, x, expect):
    if "x" in expect:
        tolerance = expect.get("x_tolerance", 1e-7) * np.abs(expect["x"]).max()
        return np.abs(x - expect["x"]).max() <= tolerance
    return np.isclose(problem.objective(x), expect["objective"], rtol=1e-7, atol=0)


def hard_cases():
    """Those with a solution. quadprog called directly would never return on one of them."""
    ours, theirs, count = dict.fromkeys(BACKENDS, 0), dict.fromkeys(PEERS, 0), 0
    for path in sorted((Path(__file__).parents[1] / "tests/data/hard_cases").glob("*.json")):
        case = json.loads(path.read_text())
        kind, expect, _ = case.pop("kind"), case.pop("expect"), case.pop("note")
        if expect["status"] != "optimal":
            continue
        count += 1
        with warnings.catch_warnings(action="ignore"):
            arrays = {name: np.array(value, dtype=float) for name, value in case.items()}
            problem = (qb.LSQ if kind == "lsq" else qb.QP)(**arrays)
        for backend in BACKENDS:
            solution = qb.solve(problem, backend)
            ours[backend] += solution.status == "optimal" and is_right(problem, solution.x, expect)
        for peer in PEERS:
            if (peer, path.stem) != ("quadprog", "duplicate_rows_hang"):
                answer, claimed, _ = directly(
                    as_qp(problem), peer, dense=peer in ("daqp", "quadprog")
                )
                theirs[peer] += claimed and is_right(problem, answer.x, expect)
    rows = [
        ("through qpbridge", *ours.values()),
        ("directly", *(theirs.get(b, "") for b in BACKENDS)),
    ]
    table((f"right, of {count}", *BACKENDS), rows)


def nist_regression(path):
    """Return the design matrix, the observations and the certified coefficients."""
    lines = path.read_text().splitlines()
    found = (re.match(r"\s*B(\d+)\s+(\S+)", line) for line in lines[:60])
    certified = {int(match[1]): float(match[2]) for match in found if match}
    data = np.loadtxt(lines[60:])
    y, X = data[:, 0], data[:, 1:]
    C = X ** list(certified) if X.shape[1] == 1 else np.column_stack([np.ones(len(y)), X])
    return C, y, np.array(list(certified.values()))


def digits(x, certified):
    return f"{-np.log10(max(np.abs(x / certified - 1).max(), 1e-15)):.1f}"


def nist():
    rows = []
    for path in sorted(public_data("nist").glob("*.dat")):
        C, y, exact = nist_regression(path)
        box = {"lb": -10 * abs(exact), "ub": 10 * abs(exact)}
        ours = [qb.solve(qb.LSQ(C, y, **bounds)).raise_for_status().x for bounds in ({}, box)]
        found = [*ours, np.linalg.lstsq(C, y)[0]]
        rows.append(
            (path.stem, NIST_LIMITS.get(path.stem, 15.0), *(digits(x, exact) for x in found))
        )
    table(("NIST", "limit", "qpbridge", "with inactive bounds", "numpy.linalg.lstsq"), rows)


def reported():
    rows = []
    for path in sorted(public_data("reported").glob("*.npz")):
        problem = qb.read(path)
        solution = qb.solve(problem)
        direct = (directly(problem, peer, dense=peer in ("daqp", "quadprog"))[0] for peer in PEERS)
        best = min(residual(problem, answer) for answer in direct)
        rows.append(
            (path.stem, solution.status, f"{residual(problem, solution):.0e}", f"{best:.0e}")
        )
    table(("reported", "status", "residual", "best of five peers"), rows)


def ill_conditioned():
    C, d, x = exact_fit(1e10)
    problem = qb.LSQ(C, d, lb=0, ub=5)
    found = {f"qpbridge, {backend}": qb.solve(problem, backend).x for backend in BACKENDS}
    found |= {peer: directly(as_qp(problem), peer, dense=True)[0].x for peer in ("daqp", "piqp")}
    found["scipy lsq_linear"] = lsq_linear(C, d, (0, 5)).x
    found["scipy lsq_linear, bvls"] = lsq_linear(C, d, (0, 5), method="bvls").x
    found["scipy nnls (no upper bound)"] = nnls(C, d)[0]
    errors = [(k, "fails" if v is None else f"{abs(v - x).max():.0e}") for k, v in found.items()]
    table(("cond(C) = 1e10", "error in x"), errors)


if __name__ == "__main__":
    for section in (hard_cases, nist, reported, ill_conditioned):
        section()
