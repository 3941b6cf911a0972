"""The times and the statuses of a replayed loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, nan
from typing import TYPE_CHECKING

import numpy as np

from qpbridge.problem.answers import Status

if TYPE_CHECKING:
    from qpbridge.problem.matrices import Mask, Vector

CHECKED = (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED)


@dataclass(frozen=True, eq=False, repr=False)
class Steps:
    """One entry a step. The seconds are NaN for steps that came after a replay was given up."""

    seconds: "Vector"
    statuses: tuple[str, ...]
    deadline: float | None = None

    @property
    def median(self) -> float:
        return self._percentile(50)

    @property
    def p99(self) -> float:
        return self._percentile(99)

    @property
    def worst(self) -> float:
        return self._percentile(100)

    @property
    def missed(self) -> int:
        """How many steps took longer than the deadline."""
        return int(self._late.sum())

    @property
    def unsolved(self) -> int:
        """How many steps were neither optimal, infeasible nor unbounded."""
        return int((~self._solved).sum())

    @property
    def _failures(self) -> int:
        return int((self._late | ~self._solved).sum())

    @property
    def _late(self) -> "Mask":
        return self.seconds > (inf if self.deadline is None else self.deadline)

    @property
    def _solved(self) -> "Mask":
        return np.array([status in CHECKED for status in self.statuses])

    def _percentile(self, share: float) -> float:
        timed = self.seconds[~np.isnan(self.seconds)]
        return float(np.percentile(timed, share)) if len(timed) else nan

    def __len__(self) -> int:
        return len(self.statuses)

    def __repr__(self) -> str:
        return (
            f"<Steps: {len(self)}, median {1e3 * self.median:.3g} ms, worst "
            f"{1e3 * self.worst:.3g} ms, {self.unsolved} not solved, {self.missed} missed>"
        )


def best_of(replays: Sequence[Steps]) -> Steps:
    """Keep each step's best result. What is slow every time is the solver's doing."""
    seconds = np.array([each.seconds for each in replays])
    unsolved = np.array([~each._solved for each in replays])
    best = np.lexsort((seconds, unsolved), axis=0)[0]
    statuses = tuple(replays[turn].statuses[k] for k, turn in enumerate(best.tolist()))
    return Steps(seconds[best, np.arange(len(best))], statuses, replays[0].deadline)
