"""Which contender is best, and the settings that choose it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import geometric_mean

from qpbridge.comparing.runs import CHECKED, Contender, Run
from qpbridge.problem.answers import Status
from qpbridge.solving.config import Config

# Below the resolution of any clock, so that a ratio of times always exists.
SHORTEST = 1e-9


@dataclass(frozen=True)
class Standing:
    """How one contender did. `ratios` holds its time over the best, for each problem it solved."""

    contender: Contender
    runs: Sequence[Run]
    ratios: dict[str, float]

    @cached_property
    def slowdown(self) -> float | None:
        """The geometric mean of the ratios, in which large and small problems count alike."""
        return geometric_mean(self.ratios.values()) if self.ratios else None

    @property
    def statuses(self) -> Counter[str]:
        return Counter(run.status for run in self.runs)


def standings(runs: Sequence[Run]) -> list[Standing]:
    """Order the contenders by the number of checked answers, and then by speed."""
    times = {
        (run.problem, run._contender): max(run.seconds or 0.0, SHORTEST)
        for run in runs
        if run.solved
    }
    fastest: dict[str, float] = {}
    for (problem, _), seconds in times.items():
        fastest[problem] = min(seconds, fastest.get(problem, seconds))
    result = [
        Standing(
            contender,
            [run for run in runs if run._contender == contender],
            {name: t / fastest[name] for (name, who), t in times.items() if who == contender},
        )
        for contender in dict.fromkeys(run._contender for run in runs)
    ]
    return sorted(result, key=lambda standing: (-len(standing.ratios), standing.slowdown or 0.0))


def best_config(ranked: Sequence[Standing], shared: Config) -> Config | None:
    """Choose the winner, then any that solved what it gave up on. Keep the shared settings."""
    if not ranked or not ranked[0].ratios:
        return None
    via, backends, covered = ranked[0].contender.via, [], set[str]()
    for standing in ranked:
        if standing.contender.via == via and standing.ratios.keys() - covered:
            backends.append(standing.contender.backend)
            ends = (*CHECKED, Status.LIMIT)  # no fallback runs after a time-out
            covered |= {run.problem for run in standing.runs if run.status in ends}
    # The other settings served the comparison, not the problems.
    kept = {
        k: v
        for k, v in vars(shared).items()
        if k not in ("backend", "via", "time_limit", "verbose", "warm_start")
    }
    return Config(backends if backends[1:] else backends[0]).filled(
        ({"via": via} if via else {}) | kept
    )
