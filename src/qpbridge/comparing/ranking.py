"""Which contender is best, and the settings that choose it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import geometric_mean

from qpbridge.comparing.runs import CHECKED, Contender, Run
from qpbridge.planning.registry import AUTO
from qpbridge.problem.answers import Status
from qpbridge.solving.config import Config, config_of, overridden_by

# Below the resolution of any clock, so that a ratio of times always exists.
SHORTEST = 1e-9

# The best of a few timings of one and the same solve differs by up to this share.
NOISE = 0.15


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


def default_among(ranked: Sequence[Standing]) -> Standing | None:
    return next((standing for standing in ranked if standing.contender == (AUTO, (), "")), None)


def is_as_good(default: Standing | None, winner: Standing) -> bool:
    """Say whether it solved as much, within noise of the winner's time or in the very same way."""
    if default is None or len(default.ratios) < len(winner.ratios):
        return False
    same = not winner.contender.name and _ways(default) == _ways(winner)
    return same or (default.slowdown or 0.0) <= (1.0 + NOISE) * (winner.slowdown or 0.0)


def _ways(standing: Standing) -> list[object]:
    return [(run.solution.backend, run.route) if run.solution else None for run in standing.runs]


def verdict(ranked: Sequence[Standing]) -> str:
    if not ranked or not ranked[0].ratios:
        return "There is no winner: nothing was solved."
    winner, default = ranked[0], default_among(ranked)
    if default is winner:
        return "The winner is auto, the default, so no config is needed."
    said = f"The winner is {winner.contender}."
    if default is None:
        return said
    if is_as_good(default, winner):
        return f"{said} The default, auto, is as good within noise, so no config is needed."
    if fewer := len(winner.ratios) - len(default.ratios):
        return f"{said} The default, auto, solves {fewer} fewer."
    factor = (default.slowdown or 0.0) / (winner.slowdown or 1.0)
    return f"{said} The default, auto, takes {factor:.1f} times as long."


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
