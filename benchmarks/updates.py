"""Each solver's own update call, for a QP with equalities and bounds whose b or A changes.

Each function sets a solver up, and returns a step, which takes b and gives x. PIQP's takes A too.
"""

import numpy as np
import scipy.sparse as sp


def osqp(data, accuracy):
    import osqp

    solver, p = osqp.OSQP(algebra="builtin"), len(data["b"])
    M = sp.csc_matrix(sp.vstack([data["A"], sp.eye(len(data["q"]))]))
    lower, upper = (np.append(data["b"], data[side]) for side in ("lb", "ub"))
    settings = {"eps_abs": accuracy, "eps_rel": accuracy, "max_iter": 100_000, "verbose": False}
    solver.setup(sp.csc_matrix(sp.triu(data["P"])), data["q"], M, lower, upper, **settings)

    def step(b):
        lower[:p] = upper[:p] = b
        solver.update(l=lower, u=upper)
        return solver.solve(raise_error=False).x.copy()

    return step


def piqp(data, accuracy):
    import piqp

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = accuracy
    settings.eps_rel = settings.eps_duality_gap_rel = 0.1 * accuracy  # as in its defaults
    solver.setup(data["P"], data["q"], data["A"], data["b"], x_l=data["lb"], x_u=data["ub"])

    def step(**changes):
        solver.update(**changes)
        solver.solve()
        return solver.result.x.copy()

    return step


def clarabel(data, accuracy):
    import clarabel

    n, p, settings = len(data["q"]), len(data["b"]), clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
    M = sp.csc_matrix(sp.vstack([data["A"], sp.eye(n), -sp.eye(n)]))
    right = np.concatenate([data["b"], data["ub"], -data["lb"]])
    cones = [clarabel.ZeroConeT(p), clarabel.NonnegativeConeT(2 * n)]
    P = sp.csc_matrix(sp.triu(data["P"]))
    solver = clarabel.DefaultSolver(P, data["q"], M, right, cones, settings)

    def step(b):
        right[:p] = b
        solver.update(b=right.tolist())
        return np.array(solver.solve().x)

    return step


def daqp(data, accuracy):
    import daqp

    model, n = daqp.Model(), len(data["q"])
    model.settings = {"primal_tol": accuracy}
    lower, upper = (np.append(data[side], data["b"]) for side in ("lb", "ub"))
    sense = np.where(lower == upper, 5, 0).astype(np.int32)
    model.setup(data["P"].toarray(), data["q"].copy(), data["A"].toarray(), upper, lower, sense)

    def step(b):
        lower[n:] = upper[n:] = b
        model.update(bupper=upper, blower=lower)
        return model.solve()[0].copy()

    return step


def highs(data, accuracy):
    import highspy

    solver, (p, n), P, A = highspy.Highs(), data["A"].shape, data["P"], data["A"]
    for option in {"output_flag": False, "threads": 1, "qp_regularization_value": 0.0}.items():
        solver.setOptionValue(*option)
    solver.passModel(
        n, p, A.nnz, P.nnz,
        highspy.MatrixFormat.kColwise, highspy.HessianFormat.kSquare, highspy.ObjSense.kMinimize,
        0.0, data["q"], data["lb"], data["ub"], data["b"], data["b"],
        A.indptr, A.indices, A.data, P.indptr, P.indices, P.data, np.zeros(n, dtype=np.int32),
    )  # fmt: skip
    rows = np.arange(p, dtype=np.int32)

    def step(b):
        solver.changeRowsBounds(p, rows, b, b)
        solver.run()
        return np.array(solver.getSolution().col_value)

    return step


def proxqp(data, accuracy):
    from proxsuite import proxqp

    p, n = data["A"].shape
    solver = proxqp.sparse.QP(n, p, n)
    solver.settings.eps_abs = accuracy
    identity = sp.identity(n, format="csc")
    solver.init(data["P"], data["q"], data["A"], data["b"], identity, data["lb"], data["ub"])
    solver.solve()
    solver.settings.initial_guess = proxqp.InitialGuess.WARM_START_WITH_PREVIOUS_RESULT

    def step(b):
        solver.update(None, None, None, b, None, None, None)
        solver.solve()
        return solver.results.x.copy()

    return step
