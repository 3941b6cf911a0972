"""What `solve_batch` returns."""

from collections import Counter
from collections.abc import Iterator
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qpbridge.kernels.check import Assessment
from qpbridge.kernels.data import join
from qpbridge.problem.answers import Status
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import SolveError
from qpbridge.problem.facts import block_sizes, in_stated_sense
from qpbridge.problem.matrices import Dense, Vector
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Config
from qpbridge.solving.results import as_solution
from qpbridge.solving.status import status_of


class BatchSolution:
    """The answers of a batch. `batch[i]` is the whole `Solution` of one item.

    Each array has a row for each item, with NaN where an item has no point.

    Attributes:
        status: An array of `Status`, so `batch.status == "optimal"` is a mask.
        objective: The objective's values.
        x: The minimisers.
        y: The multipliers of A.
        z: Those of G.
        z_box: Those of the bounds.
        z_cone: Those of the cones.

    Examples:
        >>> import qpbridge as qb
        >>> qb.solve_batch(qb.QP([[1.0]], [0.0], lb=0), ub=[[1.0], [-1.0]])
        <BatchSolution: 1 optimal, 1 infeasible>
    """

    status: NDArray[np.object_]
    objective: Vector
    x: Dense
    y: Dense
    z: Dense
    z_box: Dense
    z_cone: Dense

    def __init__(
        self,
        problem: Problem,
        config: Config,
        answers: Dense,
        facts: Dense,
        others: dict[int, Solution],
    ) -> None:
        """`answers` and `facts` are the engine's. `others` has the items that it left."""
        self._problem, self._config, self._others = problem, config, others
        self._facts, ends = facts, np.cumsum(block_sizes(problem)[:3])
        self.x, self.z, self.y, self.z_box = np.split(answers, ends, axis=1)
        self.z_cone = np.empty((len(facts), len(problem.cones.offset)))
        self.objective = in_stated_sense(problem, facts[:, 1].copy())
        self.status = np.empty(len(facts), dtype=object)
        if len(others) < len(facts):  # the engine's items are all at one level
            self.status.fill(status_of(self._assessment(int(facts[:, 0].argmax()))))
        for index, solution in others.items():
            self.status[index] = solution.status
            for name in ("objective", "x", "y", "z", "z_box", "z_cone"):
                value = getattr(solution, name)
                getattr(self, name)[index] = np.nan if value is None else value

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> Solution:
        if isinstance(index, slice):
            raise TypeError("a batch gives one item at a time; slice batch.x instead")
        index = range(len(self))[index]
        if index in self._others:
            solution = self._others[index]
            solution.objective = None if solution.x is None else float(self.objective[index])
            return solution
        found = self._assessment(index)
        solution = as_solution(status_of(found), found, self._problem, 0.0)
        solution.objective = float(self.objective[index])
        return solution

    def _assessment(self, index: int) -> Assessment:
        facts = np.ascontiguousarray(self._facts[index])
        parts = (np.ascontiguousarray(part[index]) for part in (self.x, self.z, self.y, self.z_box))
        return Assessment.of_item(self.x[index], join(*parts), facts, self._config.tol)

    def __iter__(self) -> Iterator[Solution]:
        return (self[index] for index in range(len(self)))

    def raise_for_status(self) -> Self:
        """Raise `SolveError` unless every item is `optimal`. Return the batch."""
        bad = np.flatnonzero(self.status != Status.OPTIMAL).tolist()
        if bad:
            first = self._others[bad[0]]
            raise SolveError(
                f"{len(bad)} of {len(self)} items are not optimal; "
                f"item {bad[0]} is {first.status}: {first.message}"
            )
        return self

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in Counter(self.status).items())
        return f"<BatchSolution: {counts or 'empty'}>"
