"""The session of a batch: the dense engine's loop over the items, and then `solve` for the rest."""

from functools import cached_property
from typing import TypeAlias

import numpy as np

from qpbridge.kernels.check import tiny_sizes
from qpbridge.kernels.data import Work
from qpbridge.kernels.dense import LATE
from qpbridge.problem import inputs
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.matrices import Dense, Vector
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Config, is_built_in
from qpbridge.solving.engines import lasting_dense_engine, positions_of
from qpbridge.solving.results import failure
from qpbridge.solving.session import RepeatedSession, first_guess

Stacks: TypeAlias = dict[str, Dense]


class BatchSession:
    """Solves items that change the same arguments as `stacks`."""

    def __init__(self, problem: Problem, config: Config, stacks: Stacks) -> None:
        self._problem, self._config, self._positions = problem, config, positions_of(problem)
        self._engine, names = None, stacks.keys()
        suits = names <= self._positions.keys() and tiny_sizes(problem) is None
        if suits and is_built_in(config) and config.time_limit != 0.0 and not config.least_norm:
            engine = lasting_dense_engine(problem, config, stacked=names)
            if engine is not None and (engine.usable or names & {"P", "C"}):
                self._engine = engine
        self.is_compiled = self._engine is not None

    @cached_property
    def _session(self) -> RepeatedSession:
        problem, config = self._problem, self._config
        return RepeatedSession(problem, config, first_guess(problem, config))

    def solve_items(self, stacks: Stacks, answers: Dense, facts: Dense) -> dict[int, Solution]:
        """Fill `answers` and `facts` with what the engine confirms, and return the other items."""
        if self._engine is not None:
            clean = {self._positions[k]: _screened(k, v, facts[:, 0]) for k, v in stacks.items()}
            self._engine.solve_items(clean, answers, facts, Work(self._config.time_limit))
        solved: dict[int, Solution] = {}
        for index in np.flatnonzero(facts[:, 0] <= 0.0).tolist():
            session = self._session  # an error here is that of the shared data
            item: dict[str, object] = {name: stack[index] for name, stack in stacks.items()}
            try:
                if facts[index, 0] == LATE and (spent := self._config.time_limit):
                    solved[index] = session.solve_other(self._problem.replace(**item), spent)
                else:
                    solved[index] = session.solve_changed(item)
            except ProblemError as error:
                solved[index] = failure(str(error))
        return solved


def _screened(name: str, stack: Dense, marks: Vector) -> Dense:
    """Return a stack as the engine reads it, and mark the items that Python must validate."""
    stack = np.require(stack, requirements=["C", "A"])
    if name in ("q", "d"):  # NaN or inf there cannot pass the check
        return stack
    flat = stack.reshape(len(stack), -1)
    if name in ("h", "h_lower", "lb", "ub"):
        marks[np.isnan(flat).any(axis=1)] = -1.0
        return np.where(np.abs(stack) >= inputs.INFINITE_FROM, np.copysign(np.inf, stack), stack)
    marks[~(np.abs(flat) < (inputs.INFINITE_FROM if name == "b" else np.inf)).all(axis=1)] = -1.0
    if name == "P":
        marks[(stack != stack.transpose(0, 2, 1)).any(axis=(1, 2))] = -1.0
    return stack
