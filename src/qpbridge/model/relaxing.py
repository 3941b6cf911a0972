"""A model's nearest feasible problem, by name.

Each entry of a soft constraint is lowered with a variable on its right side, held at zero by its
bounds. `relax` then moves those bounds.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import inf
from typing import Unpack

import numpy as np

from qpbridge.analysis.least_moves import relaxed
from qpbridge.analysis.relaxation import gives_way, positive, summary
from qpbridge.model.attributes import SETS_VALUE, refusing
from qpbridge.model.results import Contents, ModelSolution
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import ProblemError
from qpbridge.problem.inputs import Data
from qpbridge.problem.matrices import Dense, Indices, Vector
from qpbridge.solving.config import Backend, Config, ConfigSource, resolve
from qpbridge.solving.settings import Settings
from qpbridge.solving.solve import solve_with


@refusing(SETS_VALUE)
@dataclass(frozen=True, repr=False, eq=False)
class ModelRelaxation:
    """What `Model.relax` returns. It prints what gave way, and is false if nothing had to.

    Attributes:
        problem: The reduced problem, with its bounds moved. The model's variables come first.
        moves: For each soft name, how far each entry gave way, in the shape of `dual`. For a == b
            that is the new a − b. The other moves are not negative.
    """

    problem: Problem
    moves: Mapping[str, Dense | list[Dense]]
    _contents: Contents
    _parameters: Vector

    def solve(
        self,
        backend: Backend = None,
        *,
        config: "ConfigSource | None" = None,
        **settings: Unpack[Settings],
    ) -> ModelSolution:
        """Minimise the model's cost under the moved constraints. The model itself is unchanged."""
        solution = solve_with(self.problem, resolve(backend, config, settings))
        return ModelSolution(solution, self._contents, self._parameters)

    def __bool__(self) -> bool:
        return bool(self._lines())

    def __repr__(self) -> str:
        return summary(self._lines())

    def _lines(self) -> list[tuple[float, str]]:
        lines = []
        for name, moved in self.moves.items():
            bounds = "" if name in self._contents.stated else "the bounds of "
            for k, part in enumerate(moved if isinstance(moved, list) else [moved]):
                for index in np.argwhere(part).tolist():
                    place = [k, *index] if isinstance(moved, list) else index
                    size = abs(part[tuple(index)])
                    lines.append((size, gives_way(f"{bounds}`{name}{place or ''}`", size)))
        return lines


def relax_model(
    contents: Contents,
    parameters: Vector,
    soft: Iterable[str],
    weights: "Mapping[str, Data] | None",
    norm: int,
    config: Config,
) -> ModelRelaxation:
    problem, slacks = contents.reduction.problem, contents.reduction.slacks
    columns: dict[str, Indices] = {
        name: slacks[name] if name in slacks else contents.symbols[name]._terms.columns
        for name in soft
    }
    if not isinstance(weights, Mapping | None):
        raise ProblemError("weights must be a dict from the names of soft constraints to numbers")
    for name in (weights or {}).keys() - columns.keys():
        raise ProblemError(f"{name!r} has a weight, but is not among the soft constraints")
    rows = len(problem.h) + len(problem.b)
    prices = np.full((2, rows + problem.n + len(problem.cones)), inf)
    for name, own in columns.items():
        given = (weights or {}).get(name, 1.0)
        prices[:, rows + own] = positive(f"the weights of {name!r}", given, len(own))
    feasible, moved = relaxed(problem, prices, norm, config)
    with np.errstate(invalid="ignore"):
        up, down = np.nan_to_num([moved.ub - problem.ub, problem.lb - moved.lb])
    totals = np.zeros(contents.firsts[""])
    for name in columns.keys() & slacks.keys():
        totals[contents.firsts[name] + np.arange(len(slacks[name]))] = (up - down)[slacks[name]]
    moves = {
        name: contents.of_name(name, totals)
        if name in slacks
        else (up + down)[own].reshape(contents.symbols[name].shape)[()]
        for name, own in columns.items()
    }
    return ModelRelaxation(feasible, moves, contents, parameters)
