"""`compare`: run each problem on each backend and route."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from math import inf
from numbers import Integral, Real
from pathlib import Path
from typing import Unpack

from qpbridge.comparing import contenders, sequences, sources
from qpbridge.comparing.comparison import Comparison
from qpbridge.comparing.journal import Journal
from qpbridge.comparing.runs import (
    Alone,
    Contender,
    NoSolution,
    Run,
    as_run,
    attempt,
    attempt_alone,
)
from qpbridge.comparing.steps import CHECKED
from qpbridge.comparing.worker import Found, Worker, within_memory
from qpbridge.formats import read, storage
from qpbridge.formats.storage import PathLike
from qpbridge.planning.registry import AUTO
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import ConfigError, FormatError, ProblemError
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import (
    Config,
    ConfigSource,
    backends_of,
    overridden_by,
    resolve,
    without,
)
from qpbridge.solving.settings import Settings
from qpbridge.support.progress import progress_bar

# A comparison includes backends that suit a problem badly, and should not wait long for them.
DEFAULT_SECONDS = 10.0

# A solve that overruns its limit by this share, and this many seconds more, is stopped by force.
GRACE_SHARE, GRACE_SECONDS = 0.1, 1.0

# Unless told otherwise, runs shorter than this many seconds are timed so many times.
SHORT, REPEATS = 1.0, 3


def compare(
    problem: sources.Sources,
    backends: "contenders.Entrants | None" = None,
    *,
    routes: Sequence[str | Sequence[str] | None] | None = None,
    steps: "sequences.StepSources | None" = None,
    deadline: float | None = None,
    repeats: int | None = None,
    isolate: bool | None = None,
    progress: bool = False,
    output: PathLike | Sequence[PathLike] | None = None,
    size_limits: bool = True,
    config: "ConfigSource | None" = None,
    **settings: Unpack[Settings],
) -> Comparison:
    """Solve each problem on each backend, both through qpbridge and alone, and rank the backends.

    Args:
        problem: A problem, a file or a folder; a list of those; or a dict of problems or files by
            name.
        backends: Names of backends, or TOML files. A dict gives each contender a name, and a
            backend, a `Config` or a file. By default "auto" and all backends, whatever a config
            says.
        routes: Values of `via` to try on each backend. None among them is the planner's own route.
        steps: The steps of a loop, each as the keywords of `prepared.solve`, a problem or a file;
            or a folder. Each contender then prepares the one `problem`, and replays them.
        deadline: The seconds that a step may take. It stops none; those over it count as failures.
        repeats: How often a solved run is timed. By default three times if it is under a second.
        isolate: Whether to solve in a worker process, so that a hang or a crash costs one row. This
            is the default, except for one problem object without a `time_limit`.
        progress: Whether to show a progress bar on stderr.
        output: Files to keep up to date, as `Comparison.save` writes them.
        size_limits: As in `read`.
        config: As in `solve`.
        **settings: As in `solve`. In a worker, `time_limit` is 10 seconds unless it is set.

    Returns:
        A `Comparison`. After Ctrl-C it has the runs so far, and `complete` is false.

    Examples:
        >>> import qpbridge as qb
        >>> comparison = qb.compare(qb.QP([[1]], [-3], ub=1), ["osqp", "piqp"])
        >>> [(run.backend, str(run.status)) for run in comparison.runs]
        [('osqp', 'optimal'), ('piqp', 'optimal')]
    """
    shared = without(resolve(None, config, settings), "record")
    if backends is None and "backend" in settings:  # as the other calls spell it
        backends = shared.backend
    own = contenders.own_settings(backends, routes, shared)
    if isolate is None:
        limited = any(each.time_limit is not None for each in (shared, *own.values()))
        isolate = limited or not isinstance(problem, Problem)
    if isolate and shared.time_limit is None:
        shared = overridden_by(shared, Config(time_limit=DEFAULT_SECONDS))
    if repeats is not None and not (isinstance(repeats, Integral) and repeats >= 1):
        raise ConfigError(f"repeats must be a positive whole number, not {repeats!r}")
    configs = {contender: overridden_by(shared, each) for contender, each in own.items()}
    outputs = [output] if isinstance(output, str | os.PathLike) else list(output or ())
    named, changes = sources.named(problem), None
    inputs = [*named.values(), *contenders.config_files(backends), config]
    _check_sequence(len(named), steps, deadline)
    if steps is not None:

        def load(source: Problem | Path) -> Problem:
            inputs.append(source)
            return source if isinstance(source, Problem) else read(source, size_limits=size_limits)

        named = {name: _load(source, size_limits) for name, source in named.items()}
        changes = sequences.changes_of(_load(next(iter(named.values()))), steps, load)
    storage.require_apart(outputs, [*inputs, os.environ.get("QPBRIDGE_CONFIG")])
    journal, complete = Journal(outputs, shared, own), False
    try:
        with (
            suppress(KeyboardInterrupt),
            closing(_Bench(configs, isolate)) as bench,
            progress_bar("comparing", len(named) * len(configs), progress) as advance,
        ):
            for name, source in named.items():
                try:
                    loaded = _load(source, size_limits)
                except (FormatError, ProblemError) as error:  # the other problems still count
                    if len(named) == 1:
                        raise
                    journal.unreadable[name] = (
                        str(error) if isinstance(source, Path) else f"{name}: {error}"
                    )
                    advance(len(configs))
                    continue
                journal.problems[name] = str(loaded.traits)
                turns = bench.runs if changes is None else partial(bench.replays, changes, deadline)
                for run in turns(name, loaded, repeats, advance):
                    journal.record(run)
            complete = True
    finally:
        comparison = journal.close(complete=complete)
    return comparison


def _check_sequence(problems: int, steps: object, deadline: object) -> None:
    if steps is not None and problems > 1:
        raise ProblemError(
            f"steps are changes of one problem, but there are {problems}; give the first"
        )
    if deadline is None:
        return
    if isinstance(deadline, bool) or not (isinstance(deadline, Real) and float(deadline) > 0.0):
        raise ConfigError(f"deadline must be a positive number of seconds, not {deadline!r}")
    if steps is None:
        raise ConfigError(
            "deadline goes with steps, or with --sequence; for a solve, use time_limit"
        )


def _load(source: Problem | Path, size_limits: bool = True) -> Problem:
    """Return the problem with its traits measured, which refuses one that is not convex."""
    if isinstance(source, Problem):
        source.traits  # noqa: B018
        return source
    problem = read(source, size_limits=size_limits)
    with storage.about(source):
        return _load(problem)


class _Bench:
    """Where the runs take place: in this process, or in a worker."""

    def __init__(self, configs: dict[Contender, Config], isolate: bool) -> None:
        self.configs, self.worker = configs, Worker() if isolate else None

    def runs(
        self, name: str, problem: Problem, repeats: int | None, advance: Callable[[int], None]
    ) -> Iterator[Run]:
        """Yield each run, and again after each repeat. Turns share out the machine's noise."""
        results: dict[Contender, Solution] = {}
        alone: dict[Contender, Alone] = {}
        due = list(self.configs)
        for turn in range(1, 1 + (repeats or REPEATS)):
            again = []
            for contender in due:
                result = self._attempt(attempt, problem, self.configs[contender])
                if isinstance(result, Solution):
                    alone[contender] = self._alone(problem, contender, result, alone.get(contender))
                if isinstance(result, Solution) and result.status in CHECKED:
                    earlier = results.get(contender, result)
                    result = results[contender] = min(
                        earlier, result, key=lambda s: s.timings.total
                    )
                    if turn < (repeats or REPEATS) and (repeats or result.timings.total < SHORT):
                        again.append(contender)
                yield as_run(name, contender, result, alone.get(contender), turn)
                advance(contender not in again)
            due = again

    def replays(
        self,
        steps: Sequence[sequences.Changes],
        deadline: float | None,
        name: str,
        problem: Problem,
        repeats: int | None,
        advance: Callable[[int], None],
    ) -> Iterator[Run]:
        """The same for a sequence. A replay that is repeated starts afresh."""
        done: dict[Contender, list[sequences.Replayed]] = {each: [] for each in self.configs}
        due, turns = list(self.configs), repeats or REPEATS
        for turn in range(1, 1 + turns):
            again = []
            for contender in due:
                hopeless = sequences.hopeless_after(r for each in done.values() for r in each)
                task = sequences.Replay(steps, deadline, max(sequences.PATIENCE, hopeless))
                result = self._attempt(task, problem, self.configs[contender])
                if isinstance(result, NoSolution):
                    yield as_run(name, contender, result, None, turn)
                else:
                    done[contender].append(result)
                    total = result.steps.seconds.sum()  # which is NaN if it was given up
                    if turn < turns and total < (
                        inf if repeats else max(SHORT, min(hopeless, DEFAULT_SECONDS))
                    ):
                        again.append(contender)
                    yield sequences.as_run(name, contender, done[contender])
                advance(contender not in again)
            due = again

    def close(self) -> None:
        if self.worker is not None:
            self.worker.close()

    def _alone(
        self, problem: Problem, contender: Contender, whole: Solution, earlier: Alone | None
    ) -> Alone:
        """Run the solver that gave the answer by itself, again only if that was quick."""
        if earlier is not None and (earlier.seconds is None or earlier.seconds >= SHORT):
            return earlier
        config = self.configs[contender]
        if config.backend == AUTO or len(backends_of(config)) > 1:
            config = overridden_by(config, Config(whole.backend))
        found = self._attempt(attempt_alone, problem, config)
        found = Alone(str(found.status)) if isinstance(found, NoSolution) else found
        return min(
            found, earlier or found, key=lambda own: inf if own.seconds is None else own.seconds
        )

    def _attempt(
        self, task: Callable[[Problem, Config], Found], problem: Problem, config: Config
    ) -> Found | NoSolution:
        if self.worker is None:
            return within_memory(task, problem, config)
        limit = inf if config.time_limit is None else config.time_limit
        return self.worker.attempt(
            task, problem, config, (1.0 + GRACE_SHARE) * limit + GRACE_SECONDS
        )
