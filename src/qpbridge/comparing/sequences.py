"""Comparing a sequence: its steps as changes of one problem, and their replay."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from math import inf, nan
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qpbridge.comparing import sources
from qpbridge.comparing.runs import Contender, NoSolution, Run, skip, warm_up
from qpbridge.comparing.steps import CHECKED, Steps, best_of
from qpbridge.comparing.worker import restart_watchdog
from qpbridge.formats.storage import PathLike
from qpbridge.problem import matrices as mx
from qpbridge.problem.answers import Status
from qpbridge.problem.base import Problem
from qpbridge.problem.cones import Cones
from qpbridge.problem.errors import (
    BackendNotInstalledError,
    ConfigError,
    ProblemError,
    UnsupportedError,
    warn,
)
from qpbridge.problem.facts import argument_names
from qpbridge.problem.solution import Solution
from qpbridge.problem.warm_starts import start_from
from qpbridge.solving.config import Config, backends_of, config_of
from qpbridge.solving.prepare import Prepared
from qpbridge.solving.results import failure

Changes: TypeAlias = dict[str, Any]
StepSources: TypeAlias = "PathLike | Iterable[Mapping[str, object] | sources.Source]"

# A replay is given up once it has taken these seconds, and this many times as long as another that
# solved every step.
PATIENCE, HOPELESS = 10.0, 20.0

_OF_A_STEP = ("time_limit", "warm_start")


def changes_of(
    problem: Problem, steps: StepSources, load: Callable[[Problem | Path], Problem]
) -> list[Changes]:
    """Return the keywords of `prepared.solve` for each step, checked before anything is timed."""
    if isinstance(steps, Mapping | Problem) or not isinstance(steps, Iterable | os.PathLike):
        raise ProblemError("steps must be a list, as in [{'b': b0}, {'b': b1}], or a folder")
    result: list[Changes] = []
    resized: list[int] = []
    for item in [steps] if isinstance(steps, str | os.PathLike) else steps:
        label = f"steps[{len(result)}]"
        try:
            if isinstance(item, Mapping):
                result.append(_checked(problem, item))
                continue
            for source in sources.listed(item):
                label = str(source) if isinstance(source, Path) else label
                result.append(_difference(problem, other := load(source)))
                resized += [len(result) - 1] * (other.n != problem.n)
        except (ProblemError, ConfigError) as error:
            raise type(error)(f"{label}: {error}") from None
    if not result:
        raise ProblemError("there is no step to replay")
    for k in resized[:1]:
        warn(f"step {k} has another number of variables than the first; are these several loops?")
    return result


def _checked(problem: Problem, step: Mapping[str, object]) -> Changes:
    """The values are copied, since a generator may fill the same arrays again."""
    changes = {str(k): v.copy() if hasattr(v, "shape") else copy(v) for k, v in step.items()}  # type: ignore[attr-defined]
    own = config_of({k: v for k, v in changes.items() if k in _OF_A_STEP})
    changed = problem.replace(**{k: v for k, v in changes.items() if k not in _OF_A_STEP})
    start_from(changed, own.warm_start)
    return changes


def _difference(first: Problem, other: Problem) -> Changes:
    """Pass only what differs, as a caller would, since the rest then costs nothing."""
    if type(other) is not type(first):
        raise ProblemError(
            f"this is of the kind {type(other).__name__}, but the loop's first problem is of the "
            f"kind {type(first).__name__}. Give each loop its own folder"
        )
    names = argument_names(first)
    changed = {
        k for k in names if other.n != first.n or not _same(getattr(first, k), getattr(other, k))
    }
    changed |= {"h"} if len(other.h) != len(first.h) else set()
    return {name: getattr(other, name) for name in names if name in changed}


def _same(left: object, right: object) -> bool:
    if isinstance(left, Cones) and isinstance(right, Cones):
        return all(
            _same(getattr(left, k), getattr(right, k)) for k in ("matrix", "offset", "sizes")
        )
    return (
        left == right
        if isinstance(left, float) and isinstance(right, float)
        else mx.equal(left, right)
    )


class Replayed(NamedTuple):
    """`solution` is that of the last step, and `message` says what went wrong first."""

    steps: Steps
    solution: Solution
    backend_seconds: float
    message: str


@dataclass(frozen=True)
class Replay:
    """A task for a worker: prepare the problem, solve it once untimed, and then time each step."""

    steps: Sequence[Changes]
    deadline: float | None
    patience: float = inf

    def __call__(self, problem: Problem, config: Config) -> Replayed | NoSolution:
        warm_up(backends_of(config)[0])
        try:
            prepared = Prepared(copy(problem), config)
            solution = prepared.solve()
        except (UnsupportedError, BackendNotInstalledError) as error:
            return skip(problem, config, error)
        seconds, statuses = np.full(len(self.steps), nan), [Status.LIMIT] * len(self.steps)
        message, spent, in_backend = "", 0.0, 0.0
        for k, changes in enumerate(self.steps):
            if spent > self.patience:
                message = f"given up after {k} steps, as far slower than the best"
                break
            restart_watchdog()
            began = perf_counter()
            try:
                solution = prepared.solve(**changes)
            except (ProblemError, UnsupportedError) as error:
                solution = failure(str(error))
            seconds[k], statuses[k] = perf_counter() - began, solution.status
            spent, in_backend = spent + seconds[k], in_backend + solution.timings.backend
            if solution.status not in CHECKED and not message:
                message = f"step {k} is {solution.status}: {solution.message}"
        return Replayed(
            Steps(seconds, tuple(statuses), self.deadline), solution, in_backend, message
        )


def hopeless_after(replays: Iterable[Replayed]) -> float:
    totals = (float(each.steps.seconds.sum()) for each in replays if not each.steps.unsolved)
    return HOPELESS * min(totals, default=inf)


def as_run(problem: str, contender: Contender, replays: Sequence[Replayed]) -> Run:
    """The status is that of the first step that was not solved, or else not optimal."""
    steps, last = best_of([each.steps for each in replays]), replays[-1]
    status = min(steps.statuses, key=lambda each: (each in CHECKED, each == Status.OPTIMAL))
    seconds = float(np.nansum(steps.seconds))
    share = last.backend_seconds / (float(np.nansum(last.steps.seconds)) or 1.0)
    return Run(
        problem, contender.backend, contender.via, str(status), last.solution.route,
        seconds=seconds, backend_seconds=share * seconds, repeats=len(replays),
        message=last.message if steps.unsolved else "", solution=last.solution,
        name=contender.name, steps=steps,
    )  # fmt: skip
