"""A comparison's result in words: the winner, the best single backend, and where `auto` lost."""

from collections.abc import Sequence

import numpy as np

from qpbridge.comparing.ranking import NOISE, Standing, default_among, is_as_good, solved_alike
from qpbridge.comparing.runs import Run
from qpbridge.comparing.tables import some_of
from qpbridge.planning.choice import BY_PRODUCTS, COMPILED
from qpbridge.planning.registry import AUTO
from qpbridge.problem.answers import Status
from qpbridge.problem.matrices import Vector

_BUILT_IN = (*COMPILED, BY_PRODUCTS, "nnls")

# Answers are the same to this share of their size, or near zero to its square.
SAME = 1e-4


def verdict(ranked: Sequence[Standing]) -> str:
    if not ranked or not ranked[0].ratios:
        return "There is no winner: nothing was solved."
    winner, default = ranked[0], default_among(ranked)
    singles = [each for each in ranked if each.ratios and _is_single(each)]
    outside = [each for each in singles if each.contender.backend not in _BUILT_IN]
    named, sentences = singles[:1], [_of_the_winner(winner, default)]
    named += outside[:1] if outside and outside[0] is not singles[0] else []
    for each, title in zip(named, ("single backend", "that is not built in"), strict=False):
        if each is not winner:
            sentences.append(
                f"The best {title} is {each.contender}, which {_beside(each, winner)}."
            )
    for each in named:
        if default is not None and (losses := _losses(default, each)):
            sentences.append(f"auto lost to {each.contender} on {losses}.")
    return " ".join(sentences)


def disagreement(runs: Sequence[Run], least_norm: bool) -> list[str]:
    """Return a sentence if optimal answers to some problem differ."""
    answers: dict[str, list[Vector]] = {}
    for run in runs:
        if run.status == Status.OPTIMAL and run.solution and run.solution.x is not None:
            answers.setdefault(run.problem, []).append(run.solution.x)
    spreads = {name: float(np.ptp(found, axis=0).max()) for name, found in answers.items()}
    names = [k for k, v in spreads.items() if v > SAME * max(np.abs(answers[k]).max(), SAME)]
    if not names:
        return []
    where = f" on {some_of(names)}" if len({run.problem for run in runs}) > 1 else ""
    said = f"The optimal answers differ{where}, by up to {max(map(spreads.__getitem__, names)):.2g}"
    if least_norm:
        return [f"{said}, since the cost is nearly flat there."]
    return [f"{said}. Where the minimiser is not unique, least_norm=True makes them agree."]


def _is_single(standing: Standing) -> bool:
    return standing.contender.backend != AUTO and "," not in standing.contender.backend


def _of_the_winner(winner: Standing, default: Standing | None) -> str:
    if default is winner:
        return "The winner is auto, the default, so no config is needed."
    said = f"The winner is {winner.contender}."
    if default is None:
        return said
    needless = ", so no config is needed" if is_as_good(default, winner) else ""
    return f"{said} The default, auto, {_beside(default, winner)}{needless}."


def _beside(standing: Standing, winner: Standing) -> str:
    if is_as_good(standing, winner):
        return "is as good within noise"
    more, ours, theirs = standing.failures - winner.failures, standing.steps, winner.steps
    if theirs is None:
        factor = (standing.slowdown or 0.0) / (winner.slowdown or 1.0)
        return f"solves {more:.0f} fewer" if more else f"takes {factor:.1f} times as long"
    if ours is None or not standing.ratios:
        return "did not get through the steps"
    fails = f"fails on {more:.0f} more step{'s' * (more > 1)}, and " if more else ""
    return (
        f"{fails}takes {ours.p99 / theirs.p99:.1f} times as long at the 99th percentile and "
        f"{ours.worst / theirs.worst:.1f} times at worst"
    )


def _losses(default: Standing, single: Standing) -> str:
    """Say where the default solved less, or was slower beyond noise. The worst goes first."""
    ours, theirs = default.steps, single.steps
    same = set() if single.contender.name else solved_alike(default, single)
    if theirs is None:
        factors = {k: default.ratios.get(k, np.inf) / ratio for k, ratio in single.ratios.items()}
        factors = {k: factor for k, factor in factors.items() if k not in same}
        count, noun = len(single.runs), "problems"
    elif ours is None or (same and single.contender.backend in _BUILT_IN):
        return ""
    else:
        each = np.where(ours._solved, ours.seconds, np.inf) / theirs.seconds
        factors = {f"step {k}": float(each[k]) for k in np.flatnonzero(theirs._solved)}
        count, noun = len(theirs), "steps"
    lost = sorted((k for k in factors if factors[k] > 1.0 + NOISE), key=factors.__getitem__)
    if not lost or count == 1:  # of one problem, the other sentences have said it
        return ""
    shown = [
        f"{k} ({'not solved' if factors[k] == np.inf else f'{factors[k]:.1f} times as long'})"
        for k in reversed(lost)
    ]
    return f"{len(lost)} of {count} {noun}: {some_of(shown)}"
