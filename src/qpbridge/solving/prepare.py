"""`prepare`: plan and factor once, then solve for new data."""

from contextlib import suppress
from pathlib import Path
from typing import Unpack

from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.inputs import Data
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Backend, Config, ConfigSource, config_of, overridden_by, resolve
from qpbridge.solving.session import RepeatedSession, first_guess
from qpbridge.solving.settings import Settings


class Prepared:
    """A problem with its plan, its factorisations and its last answer. `prepare` makes one.

    Attributes:
        problem: The problem that was prepared.
        config: The settings that hold for all its solves.

    Examples:
        >>> import qpbridge as qb
        >>> prepared = qb.prepare(qb.QP([[1.0]], [-3.0], ub=2))
        >>> prepared.solve(ub=[1.0]).x, prepared.solve().x
        (array([1.]), array([2.]))
    """

    def __init__(self, problem: Problem, config: Config, *, once_first: bool = False) -> None:
        """With `once_first` there may be no second solve, so the first pays for no analysis."""
        self.problem, self.config = problem, config
        start = first_guess(problem, config)
        if config.record:  # the folder stays the same, wherever the program goes on to
            with suppress(OSError, RuntimeError):
                config = overridden_by(
                    config, Config(record=Path(config.record).expanduser().absolute())
                )
        self._session = RepeatedSession(problem, config, start, defer_analysis=once_first)

    def solve(
        self,
        *,
        time_limit: float | None = None,
        warm_start: "Solution | Data | None" = None,
        **changes: object,
    ) -> Solution:
        """Return `solve(problem.replace(**changes))`, started from the last answer.

        Args:
            time_limit: Seconds for this step, in place of the prepared setting. inf lifts that.
            warm_start: A `Solution` or an x to start this step from.
            **changes: Arguments of the problem. They are relative to the problem that was prepared,
                not to the last call.
        """
        if time_limit is None and warm_start is None:
            return self._session.solve_changed(changes)
        own = {} if time_limit is None else {"time_limit": time_limit}
        return self._session.solve_changed(changes, config_of({"warm_start": warm_start, **own}))

    def __reduce__(self) -> tuple[type["Prepared"], tuple[Problem, Config]]:
        return Prepared, (self.problem, self.config)

    def __repr__(self) -> str:
        return f"<Prepared {self.problem!r}>"


def prepare(
    problem: Problem,
    backend: Backend = None,
    *,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> Prepared:
    """Plan and factor a problem once, for many solves with other data.

    Args:
        problem: The problem that later changes are relative to.
        backend: As in `solve`.
        config: As in `solve`.
        **settings: As in `solve`. Those in force now hold for all later solves.

    Returns:
        A `Prepared`, whose `solve` takes what has changed.

    Examples:
        >>> import qpbridge as qb
        >>> prepared = qb.prepare(qb.LSQ([[1.0]], [0.0], ub=2))
        >>> [prepared.solve(d=[target]).x.item() for target in (1, 3)]
        [1.0, 2.0]
    """
    require_problem(problem)
    return Prepared(problem, resolve(backend, config, settings))


def prepared_model(problem: Problem, config: Config, variables: int) -> Prepared:
    """Prepare a model's problem, in which auxiliary variables follow its own."""
    prepared = Prepared(problem, config, once_first=True)
    prepared._session.counted = variables
    return prepared


def solve_other(prepared: Prepared, problem: Problem) -> Solution:
    """Solve a problem of the same class, as the next step."""
    return prepared._session.solve_other(problem)
