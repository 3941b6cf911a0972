"""The `Work` that is in force, for whatever factors a matrix."""

from contextvars import ContextVar

import numpy as np

from qpbridge import size_rules
from qpbridge.kernels.data import Work
from qpbridge.problem.base import Problem
from qpbridge.problem.facts import structure_of

in_force: ContextVar[Work | None] = ContextVar("qpbridge_work", default=None)


def work_for(problem: Problem) -> Work:
    """Return the ledger of the solve under way. Outside one, a task gets a ledger of its own."""
    work = in_force.get()
    if work is None:
        work = Work()
        work.run = size_rules.typical_run(structure_of(problem))
        work.allow(size_rules.FULL_FINISH)
    return work


class charged_to:  # a class, since a generator would double the cost
    """Put a ledger in force. NumPy's warnings are off too, as backends return garbage at times."""

    def __init__(self, work: Work) -> None:
        self._work, self._errors = work, np.errstate(all="ignore")

    def __enter__(self) -> None:
        self._token = in_force.set(self._work)
        self._errors.__enter__()

    def __exit__(self, *error: object) -> None:
        self._errors.__exit__(None, None, None)
        in_force.reset(self._token)
