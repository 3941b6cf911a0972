"""HiGHS: the dual simplex method for LPs, and a primal active-set method for QPs."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from qpbridge import QP, ConfigError, Problem, Status
from qpbridge.extend import (
    Capabilities,
    Outcome,
    Point,
    Request,
    StatefulAdapter,
    Traits,
    csc_copy,
    csc_stack,
    hessian,
)
from qpbridge_adapters._solvers import SOLVERS

if TYPE_CHECKING:
    from highspy import Highs
    from numpy.typing import NDArray

_STATUS = {
    "kOptimal": Status.OPTIMAL,
    "kUnknown": Status.INACCURATE,  # it misses its own tolerances, but the vertex may refine
    "kSolveError": Status.INACCURATE,  # the same, from the QP method
    "kInfeasible": Status.INFEASIBLE,
    "kUnbounded": Status.UNBOUNDED,
    "kUnboundedOrInfeasible": Status.UNBOUNDED,  # that claim looks for both certificates
    "kIterationLimit": Status.LIMIT,
    "kTimeLimit": Status.LIMIT,
}

_UNDECIDED = (Status.INACCURATE, Status.FAILED)

_SOLVER = SOLVERS["highs"]

# The option to change for a second run, if the first is undecided. An ill-conditioned LP often is
# so only because of the presolve's reductions, and a singular QP for want of HiGHS's own
# regularisation, whose answer is near enough to refine.
_LP_REMEDY, _QP_REMEDY = ("presolve", "off"), ("qp_regularization_value", 1e-7)

# HiGHS's default feasibility tolerance, and the least that it accepts.
LOOSEST, TIGHTEST = 1e-7, 1e-10

# It drops entries up to the first of these by default. It takes the same for zero in its proofs of
# infeasibility, which fail again and again at the second. So that is set only where it is needed.
SMALL, SMALLEST = 1e-9, 1e-12

# Its QP method fails more often than the other backends, so every estimate for it has these seconds
# added. That keeps it from being the first choice even for a tiny QP.
QP_PENALTY = 0.05

# An LP with less than this share of nonzeros is usually degenerate, and refining an interior point
# of it takes many times as long as finding one. The simplex method ends at a vertex, which needs no
# refinement, so its estimate is divided by the second number.
DEGENERATE_BELOW, VERTEX_ADVANTAGE = 0.2, 10.0
# That does not hold where a few dense columns are all that ties the rows together, as in a quantile
# regression or a model over scenarios. Without those columns, the factors have no dense block.
FIT_COUPLING, FIT_SEPARATOR = 2, 3


class HiGHS(StatefulAdapter["Highs"]):
    module = "highspy"
    licence = "MIT"
    automatic = True
    capabilities = Capabilities(
        two_sided_rows=True,
        bounds=True,
        idle_rows=True,
        warm_start=True,
        updates=True,
        time_limit=True,
        iteration_limit=True,
    )

    def accuracies(self, tol: float) -> tuple[float, ...]:
        return tuple(sorted({_tolerance(0.1 * tol), TIGHTEST}, reverse=True))

    def seconds(self, traits: Traits) -> float:
        n, rows = traits.variables, traits.rows
        if traits.objective_entries:  # each iteration updates a dense factor of the reduced Hessian
            work = (n + rows) * (traits.entries + max(n - traits.equalities, 0) ** 2)
            return QP_PENALTY + 5e-9 * work + 1e-8 * traits.separator**3
        iterations = min(n, 3 * rows)
        # One entry for each row and column is nearly free, as in a network. The others are read in
        # each iteration, as is the dense block of the basis's factors.
        coupling = max(traits.entries - n - rows, 0)
        each = 1e-5 + 2.5e-9 * coupling + 2e-10 * traits.separator**2
        is_fit = coupling > FIT_COUPLING * n and traits.separator < FIT_SEPARATOR
        is_sparse = traits.entries < DEGENERATE_BELOW * n * rows
        advantage = VERTEX_ADVANTAGE if is_sparse and not is_fit else 1.0
        return 5e-4 + (3e-7 * traits.entries + iterations * each) / advantage

    def option_names(self) -> Collection[str]:
        return _OptionNames()

    def set_up(self, problem: Problem, request: Request) -> "Highs":
        from highspy import HessianFormat, Highs, HighsSolution, MatrixFormat, ObjSense

        assert isinstance(problem, QP)
        solver = Highs()
        _configure(solver, problem, request)
        M, P = csc_stack([problem.G, problem.A]), csc_copy(hessian(problem))
        lower, upper = _row_bounds(problem)
        # Errors are return values, and the run after one would report an empty model.
        said = solver.passModel(
            problem.n, len(lower), M.nnz, P.nnz,
            MatrixFormat.kColwise, HessianFormat.kSquare, ObjSense.kMinimize,
            0.0, problem.q, problem.lb, problem.ub, lower, upper,
            M.indptr, M.indices, M.data, P.indptr, P.indices, P.data,
            np.zeros(problem.n, dtype=np.int32),
        )  # fmt: skip
        if said.name == "kError":
            raise ValueError("HiGHS refuses the data; verbose=True shows why")
        if request.start is not None and not P.nnz:  # it builds a basis from the point
            start = HighsSolution()
            start.col_value = request.start.x
            solver.setSolution(start)
        return solver

    def update(self, state: "Highs", problem: Problem, request: Request) -> bool:
        assert isinstance(problem, QP)
        state.resetOptions()
        _configure(state, problem, request)
        if request.start is None:  # otherwise the last basis is the start
            state.clearSolver()
        lower, upper = _row_bounds(problem)
        columns, rows = (np.arange(count, dtype=np.int32) for count in (problem.n, len(lower)))
        said = (
            state.changeColsCost(problem.n, columns, problem.q),
            state.changeColsBounds(problem.n, columns, problem.lb, problem.ub),
            state.changeRowsBounds(len(rows), rows, lower, upper),
        )
        return all(status.name != "kError" for status in said)

    def run(self, state: "Highs", problem: Problem, request: Request) -> Outcome:
        outcome = _SOLVER.run(lambda: _run_until_decided(state, problem, request))
        unproved = outcome.status is Status.INFEASIBLE and outcome.point is None
        if unproved or (outcome.status in _UNDECIDED and not state.getHessianNumNz()):
            left = replace(request, start=None, time_limit=_seconds_left(state))
            proof = _least_violation(self.set_up(problem, left), problem)
            return replace(outcome, status=Status.INFEASIBLE, point=proof) if proof else outcome
        return outcome


class _OptionNames(Collection[str]):
    """HiGHS knows whether a name is an option's, but highspy lists only the common ones."""

    def __contains__(self, name: object) -> bool:
        from highspy import Highs

        solver = Highs()
        solver.setOptionValue("output_flag", False)
        return bool(solver.getOptionType(str(name))[0].name != "kError")

    def __iter__(self) -> Iterator[str]:
        from highspy import HighsOptions

        return (name for name in dir(HighsOptions) if not name.startswith("_"))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _tolerance(accuracy: float) -> float:
    return min(max(accuracy, TIGHTEST), LOOSEST)


def _row_bounds(problem: Problem) -> "tuple[NDArray[np.float64], NDArray[np.float64]]":
    return np.concatenate([problem.h_lower, problem.b]), np.concatenate([problem.h, problem.b])


def _has_small_entries(problem: Problem) -> bool:
    blocks = (hessian(problem), problem.G, problem.A)
    sizes = (np.abs(M if isinstance(M, np.ndarray) else M.data) for M in blocks)
    return any(((size > 0.0) & (size <= SMALL)).any() for size in sizes)


def _configure(solver: "Highs", problem: Problem, request: Request) -> None:
    options = {
        "output_flag": request.verbose,  # first, since it is on until then
        "primal_feasibility_tolerance": _tolerance(request.accuracy),
        "dual_feasibility_tolerance": _tolerance(request.accuracy),
        # By default it adds 1e-7 to the diagonal of P, drops small entries, and refuses large ones.
        "qp_regularization_value": 0.0,
        "small_matrix_value": SMALLEST if _has_small_entries(problem) else SMALL,
        "large_matrix_value": np.inf,
        "infinite_cost": np.inf,
        **_SOLVER.settings(problem, request),
    }
    for name, value in options.items():
        plain = value.item() if isinstance(value, np.generic) else value
        if not isinstance(plain, int | float | str) or (
            solver.setOptionValue(name, plain).name == "kError"
        ):
            raise ConfigError(f"the highs option {name!r} cannot be {value!r}")
    if earlier := solver.getRunTime():  # its clock adds up all the runs of one object
        solver.setOptionValue("time_limit", earlier + float(solver.getOptionValue("time_limit")[1]))


def _seconds_left(solver: "Highs") -> float:
    return max(float(solver.getOptionValue("time_limit")[1]) - solver.getRunTime(), 0.0)


def _run_until_decided(solver: "Highs", problem: Problem, request: Request) -> Outcome:
    quadratic = solver.getHessianNumNz() > 0
    name, value = _QP_REMEDY if quadratic else _LP_REMEDY
    first = _run(solver, problem)
    unasked = request.max_iter is None and "qp_iteration_limit" not in request.options
    cycled = quadratic and unasked and solver.getModelStatus().name == "kIterationLimit"
    if not (cycled or first.status in _UNDECIDED) or name in request.options:
        return first
    solver.clearSolver()
    solver.setOptionValue(name, value)
    second = _run(solver, problem)
    if quadratic and second.status is Status.OPTIMAL:  # but of another problem
        second = replace(second, status=Status.INACCURATE, message="Optimal, if regularised")
    better = first if second.point is None and second.status is not Status.LIMIT else second
    return replace(better, iterations=first.iterations + second.iterations)


def _least_violation(solver: "Highs", problem: Problem) -> Point | None:
    """Minimise the sum of the rows' violations. If some remain, the multipliers prove that.

    It is slower than HiGHS's own ray, but works where that is lost to ill-conditioning.
    """
    from highspy import HighsHessian

    lower, upper = (np.flatnonzero(np.isfinite(bounds)) for bounds in _row_bounds(problem))
    rows, signs = np.append(lower, upper), np.repeat([1.0, -1.0], [len(lower), len(upper)])
    count, zeros = len(rows), np.zeros(len(rows))
    solver.passHessian(HighsHessian())
    solver.changeColsCost(problem.n, np.arange(problem.n), np.zeros(problem.n))
    solver.addCols(count, zeros + 1.0, zeros, zeros + np.inf, count, np.arange(count), rows, signs)
    _SOLVER.run(solver.run)
    if solver.getModelStatus().name != "kOptimal" or solver.getObjectiveValue() <= LOOSEST:
        return None
    return _certificate(problem, np.array(solver.getSolution().row_dual))


def _certificate(problem: Problem, weights: "NDArray[np.float64]") -> Point:
    z, y = -weights[: len(problem.h)], -weights[len(problem.h) :]
    return Point.of(problem, None, y, z, -np.asarray(z @ problem.G + y @ problem.A))


def _run(solver: "Highs", problem: Problem) -> Outcome:
    solver.run()
    said, info = solver.getModelStatus(), solver.getInfo()
    if said.name == "kMemoryLimit":
        raise MemoryError("HiGHS ran out of memory")
    status = _STATUS.get(said.name, Status.FAILED)
    counts = (
        info.simplex_iteration_count,
        info.ipm_iteration_count,
        info.pdlp_iteration_count,
        info.qp_iteration_count,
    )
    iterations = sum(count for count in counts if count > 0)  # −1 stands for none
    point = _point(solver, problem, status)
    if status is Status.INACCURATE and point is None:
        status = Status.FAILED
    return Outcome(status, point, iterations, solver.modelStatusToString(said))


def _point(solver: "Highs", problem: Problem, status: Status) -> Point | None:
    """Return the answer, or the certificate, which may take HiGHS another run.

    Its multipliers have the opposite of our signs.
    """
    m = len(problem.h)
    if status is Status.INFEASIBLE:
        # After its presolve has found the contradiction, the ray takes a solve without presolve,
        # which a tight tolerance can stall.
        solver.setOptionValue("primal_feasibility_tolerance", LOOSEST)
        solver.setOptionValue("dual_feasibility_tolerance", LOOSEST)
        _, found, weights = solver.getDualRay()
        return _certificate(problem, weights) if found else None
    if status is Status.UNBOUNDED:
        if solver.getHessianNumNz():  # only the simplex method gives a ray
            return None
        _, found, ray = solver.getPrimalRay()
        return Point.of(problem, ray) if found else None
    # It keeps a point that misses its tolerances, but marks it invalid. Our check is the judge.
    solution = solver.getSolution()
    x, duals = np.array(solution.col_value), -np.array(solution.row_dual)
    if len(x) != problem.n or not (solution.value_valid or status is Status.INACCURATE):
        return None
    if len(duals) != m + len(problem.b):
        return Point.of(problem, x)
    return Point.of(problem, x, duals[m:], duals[:m], -np.array(solution.col_dual))
