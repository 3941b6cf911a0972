"""PIQP: a proximal interior-point method for dense or sparse QPs."""

from collections.abc import Collection
from functools import cache
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from qpbridge import ConfigError, Problem, Status
from qpbridge.extend import (
    Capabilities,
    Outcome,
    Point,
    Request,
    StatefulAdapter,
    Traits,
    csc_copy,
    csc_values,
    dense,
    factor_flops,
    hessian,
    linear_term,
)

if TYPE_CHECKING:
    import piqp
    from numpy.typing import NDArray
    from scipy.sparse import csc_matrix, csr_array

    Matrix: TypeAlias = NDArray[np.float64] | csr_array[np.float64, tuple[int, int]]

_STATUS = {
    1: Status.OPTIMAL,
    -1: Status.LIMIT,
    -2: Status.INFEASIBLE,
    -3: Status.UNBOUNDED,
    -8: Status.INACCURATE,
}

# From this share of nonzeros on, the dense solver is the faster one.
DENSE_FROM = 0.2

# Its ten sweeps of Ruiz's scaling are a quarter of a rough run, which does as well with these. With
# fewer it calls some stiff problems infeasible.
ROUGH_SCALING_SWEEPS = 4

# It runs into its iteration limit on LPs more often than Clarabel does.
STALLS_ON_LP = 1e-3


_Solver: TypeAlias = "piqp.DenseSolver | piqp.SparseSolver"
_NONE = np.empty(0)


class _Loaded(NamedTuple):
    solver: _Solver
    blocks: "dict[str, Matrix]"  # those that it has now
    patterns: "dict[str, csc_matrix[np.float64]]"  # for the sparse solver
    is_rough: bool  # whether its scaling suits only a rough run


class PIQP(StatefulAdapter[_Loaded]):
    module = "piqp"
    licence = "BSD-2-Clause"
    automatic = True
    rough_accuracy = 1e-3
    rough_accuracy_if_large = 1e-4  # an iteration costs less than a wrong face does
    capabilities = Capabilities(
        storage="dense or sparse",
        two_sided_rows=True,
        bounds=True,
        idle_rows=True,
        updates=True,
        iteration_limit=True,
    )

    def objections(self, traits: Traits) -> list[str]:
        # It drops such a row with a message on stderr.
        return super().objections(traits) + (["unlimited rows"] if traits.free_rows else [])

    def seconds(self, traits: Traits) -> float:
        if _is_dense(traits):
            return 2e-4 + (3e-8 + 8e-11 * traits.variables) * traits.dense_entries
        vectors = 4e-7 * (traits.variables + traits.rows + traits.bounds)
        return 3e-4 + vectors + 15 * 1e-9 * factor_flops(traits) + 5e-9 * traits.separator**3

    def risk(self, traits: Traits) -> float:
        # Its relative tolerances take care of a large cost, and it stalls more often after `scale`.
        risk = super().risk(traits._replace(badly_scaled=False) if traits.large_cost else traits)
        return risk + (0.0 if traits.objective_entries else STALLS_ON_LP)

    def dense_entries(self, traits: Traits) -> int:
        return 3 * traits.dense_entries if _is_dense(traits) else 0

    def option_names(self) -> Collection[str]:
        import piqp

        return [name for name in dir(piqp.DenseSolver().settings) if name[0] != "_"]

    def set_up(self, problem: Problem, request: Request) -> _Loaded:
        import piqp

        blocks = _blocks(problem)
        entries = 0
        for M in blocks.values():
            entries += M.size and int(np.count_nonzero(M)) if isinstance(M, np.ndarray) else M.nnz
        as_dense = entries >= DENSE_FROM * problem.n * (problem.n + len(problem.b) + len(problem.h))
        if "kkt_solver" in request.options:  # each belongs to one of the two classes
            method = request.options["kkt_solver"]
            if not isinstance(method, piqp.KKTSolver):
                raise ConfigError(f"piqp's kkt_solver must be a piqp.KKTSolver, not {method!r}")
            as_dense = method.name.startswith("dense")
        solver = piqp.DenseSolver() if as_dense else piqp.SparseSolver()
        is_rough = request.accuracy >= self.rough_accuracy_if_large and not request.repeated
        if is_rough:
            solver.settings.preconditioner_iter = ROUGH_SCALING_SWEEPS
        _apply(solver, request)
        # Wrong shapes would crash the interpreter, and odd storage is misread. A problem's arrays
        # fit each other by construction, and these copies are canonical.
        patterns = {} if as_dense else {name: csc_copy(M) for name, M in blocks.items()}
        P, A, G = patterns.values() or map(dense, blocks.values())
        solver.setup(
            P,
            linear_term(problem),
            A,
            problem.b,
            G,
            problem.h_lower,
            problem.h,
            problem.lb,
            problem.ub,
        )
        return _Loaded(solver, blocks, patterns, is_rough)

    def update(self, state: _Loaded, problem: Problem, request: Request) -> bool:
        if state.is_rough:
            return False
        _apply(state.solver, request)
        state.solver.update(**_vectors(problem))
        return True

    def update_matrices(self, state: _Loaded, problem: Problem, request: Request) -> bool:
        changes = {}
        for name, block in _blocks(problem).items():
            if block is state.blocks[name] or not block.shape[0]:
                continue
            if (pattern := state.patterns.get(name)) is not None:
                # It would not notice another pattern, and more entries would leave it corrupt.
                if (values := csc_values(pattern, csc_copy(block))) is None:
                    return False
                pattern.data = values
            changes[name], state.blocks[name] = dense(block) if pattern is None else pattern, block
        _apply(state.solver, request)
        state.solver.update(**changes, **_vectors(problem))
        return True

    def run(self, state: _Loaded, problem: Problem, request: Request) -> Outcome:
        code, result = state.solver.solve(), state.solver.result
        status, name = _meaning(code)
        if status is None:  # the result was never filled in
            return Outcome(Status.FAILED, message=name)
        y = result.y.copy() if len(problem.b) else _NONE  # each look makes an array
        z = result.z_u - result.z_l if len(problem.h) else _NONE
        point = Point(result.x.copy(), y, z, result.z_bu - result.z_bl, _NONE)
        return Outcome(status, point, result.info.iter, name)


@cache
def _meaning(code: "piqp.Status") -> tuple[Status | None, str]:
    """Looking up a name takes it as long as an iteration on a small problem."""
    return _STATUS.get(code.value), code.name


def _blocks(problem: Problem) -> "dict[str, Matrix]":
    return {"P": hessian(problem), "A": problem.A, "G": problem.G}


def _vectors(problem: Problem) -> dict[str, object]:
    bounds = {"h_l": problem.h_lower, "h_u": problem.h, "x_l": problem.lb, "x_u": problem.ub}
    return {"c": linear_term(problem), "b": problem.b, **bounds}


def _apply(solver: _Solver, request: Request) -> None:
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = request.accuracy
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = request.accuracy
    settings.verbose = request.verbose
    if request.max_iter:
        settings.max_iter = request.max_iter
    for name, value in request.options.items():
        setattr(settings, name, value)


def _is_dense(traits: Traits) -> bool:
    return traits.entries >= DENSE_FROM * traits.dense_entries
