"""Which contender is best, and the settings that choose it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from statistics import geometric_mean

from qpbridge.comparing.runs import Contender, Run
from qpbridge.comparing.steps import CHECKED, Steps
from qpbridge.planning.choice import ITERATIVE
from qpbridge.planning.registry import AUTO
from qpbridge.problem.answers import Status
from qpbridge.solving.config import Config, config_of, overridden_by

# Below the resolution of any clock, so that a ratio of times always exists.
SHORTEST = 1e-9

# The best of a few timings of one and the same solve differs by up to this share.
NOISE = 0.15
# The slowest step of a loop is one timing, and differs by up to this factor.
WORST_NOISE = 1.5


@dataclass(frozen=True)
class Standing:
    """How one contender did. `ratios` holds its time over the best, for each problem it solved.

    `slowdown` is their geometric mean, in which large and small problems count alike. It is over
    the same problems for all: one that only others solved counts with the slowest of their ratios.
    For a sequence, the time is the 99th percentile, and any step that was solved gives one.
    """

    contender: Contender
    runs: Sequence[Run]
    ratios: dict[str, float]
    slowdown: float | None
    failures: float  # problems that were not solved, or steps that were not solved in time

    @property
    def steps(self) -> Steps | None:
        return self.runs[0].steps

    @property
    def statuses(self) -> Counter[str]:
        return Counter(run.status for run in self.runs)


def standings(runs: Sequence[Run]) -> list[Standing]:
    """Order the contenders by their failures, and then by speed."""
    times: dict[str, dict[Contender, float]] = {}
    own: dict[Contender, list[Run]] = {}
    for run in runs:
        own.setdefault(run._contender, []).append(run)
        if run.steps.unsolved < len(run.steps) if run.steps else run.solved:
            seconds = run.steps.p99 if run.steps else run.seconds or 0.0
            times.setdefault(run.problem, {})[run._contender] = max(seconds, SHORTEST)
    problems, result = len({run.problem for run in runs}), []
    of_steps = any(run.steps for run in runs)
    for who, its_runs in own.items():
        every = {k: t.get(who, max(t.values())) / min(t.values()) for k, t in times.items()}
        ratios = {k: ratio for k, ratio in every.items() if who in times[k]}
        slowdown, steps = geometric_mean(every.values()) if ratios else None, its_runs[0].steps
        failures = (
            problems - len(ratios) if not of_steps else steps._failures if steps and ratios else inf
        )
        result.append(Standing(who, its_runs, ratios, slowdown, failures))
    return sorted(result, key=_rank)


def _rank(standing: Standing) -> tuple[float, int, float]:
    """Of equal numbers of failures, late steps are better than unsolved ones."""
    return (
        standing.failures,
        standing.steps.unsolved if standing.steps else 0,
        standing.slowdown or 0.0,
    )


def default_among(ranked: Sequence[Standing]) -> Standing | None:
    return next((standing for standing in ranked if standing.contender == (AUTO, (), "")), None)


def is_as_good(default: Standing | None, winner: Standing) -> bool:
    """Say whether it solved as much, within noise of the winner's time or in the very same way."""
    if default is None or default.failures > winner.failures:
        return False
    if (ours := default.steps) and (theirs := winner.steps):
        if winner.contender == (ITERATIVE, (), "") and solved_alike(default, winner):
            return True  # the same engine
        return ours.p99 <= (1.0 + NOISE) * theirs.p99 and ours.worst <= WORST_NOISE * theirs.worst
    same = not winner.contender.name and solved_alike(default, winner) >= winner.ratios.keys()
    return same or (default.slowdown or 0.0) <= (1.0 + NOISE) * (winner.slowdown or 0.0)


def solved_alike(left: Standing, right: Standing) -> set[str]:
    """Return the problems on which both ran just one and the same route, so only noise differs."""

    def ways(standing: Standing) -> set[tuple[str, str, tuple[str, ...]]]:
        found = ((run.problem, run.solution) for run in standing.runs if run.solution)
        return {
            (k, s.backend, s.route) for k, s in found if len({a.backend for a in s.attempts}) == 1
        }

    return {problem for problem, _, _ in ways(left) & ways(right)}


def best_config(
    ranked: Sequence[Standing], shared: Config, named: Mapping[Contender, Config] | None = None
) -> Config | None:
    """Choose the winner, then any that solved what it gave up on. Keep the shared settings."""
    if not ranked or not ranked[0].ratios:
        return None
    default = default_among(ranked)
    winner = default if default is not None and is_as_good(default, ranked[0]) else ranked[0]
    via, backends, covered = winner.contender.via, [], set[str]()
    for standing in (winner, *ranked):
        contender = standing.contender
        if contender.via == via and not contender.name and standing.ratios.keys() - covered:
            backends.append(contender.backend)
            ends = (*CHECKED, Status.LIMIT)  # no fallback runs after a time-out
            covered |= {run.problem for run in standing.runs if run.status in ends}
    # The other settings served the comparison, not the problems.
    kept = {
        k: v
        for k, v in vars(shared).items()
        if k not in ("backend", "via", "time_limit", "verbose", "warm_start")
    }
    if named and winner.contender in named:  # a config stands as it was given
        own = {k: v for k, v in vars(named[winner.contender]).items() if k != "via" or v}
        return overridden_by(config_of(kept), config_of(own))
    backend = backends if backends[1:] else backends[0]
    return config_of({"backend": backend} | ({"via": via} if via else {}) | kept)
