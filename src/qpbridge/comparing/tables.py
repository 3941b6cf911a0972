"""The tables of a comparison."""

from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import median

from qpbridge.comparing.ranking import Standing
from qpbridge.comparing.runs import CHECKED, Run
from qpbridge.support.tables import Table

_PARTS = ("in backend", "in qpbridge")


def of_runs(runs: Sequence[Run]) -> Table:
    numbers = ("objective", "primal", "dual", "gap", "unrefined", "ms", *_PARTS)
    minor = ("unrefined", *_PARTS[::-1], "gap", "dual", "primal")
    rows = [
        (
            str(run._contender),
            run._route_text,
            run.status,
            _shown(run.objective, ".10g"),
            *(_shown(value, ".1e") for value in (run.primal, run.dual, run.gap, run.unrefined)),
            *map(_milliseconds, _times(run)),
            run.message,
        )
        for run in runs
    ]
    return Table(
        ("backend", "route", "status", *numbers, "note"), rows, numbers, ("note", "route"), minor
    )


def of_standings(ranked: Sequence[Standing], problems: int) -> Table:
    numbers = ("solved", "fastest on", "time / best", "median ms", *_PARTS, "worst error")
    minor, rows = (*_PARTS[::-1], "worst error", "fastest on"), []
    for standing in ranked:
        solved = [run for run in standing.runs if run.solved]
        times = [_times(run) for run in solved]
        others = (
            f"{k} {status}" for status, k in standing.statuses.items() if status not in CHECKED
        )
        rows.append(
            (
                str(standing.contender),
                f"{len(solved)}/{problems}",
                str(sum(ratio == 1.0 for ratio in standing.ratios.values())),
                _shown(standing.slowdown, ".2f"),
                *(_milliseconds(_median(parts[k] for parts in times)) for k in range(3)),
                _shown(max((r.error for r in solved if r.error is not None), default=None), ".0e"),
                ", ".join(others),
            )
        )
    return Table(("backend", *numbers, "not solved"), rows, numbers, ("not solved",), minor)


def of_routes(ranked: Sequence[Standing]) -> Table:
    rows = []
    for standing in ranked:
        taken = Counter(run._route_text for run in standing.runs if run.solution is not None)
        for route, count in taken.most_common():
            solved = sum(run.solved for run in standing.runs if run._route_text == route)
            rows.append((str(standing.contender), route, str(count), str(solved)))
    return Table(("backend", "route", "problems", "solved"), rows, ("problems", "solved"))


def _times(run: Run) -> tuple[float | None, ...]:
    return run.seconds, run.backend_seconds, run.overhead_seconds


def _median(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return median(known) if known else None


def _milliseconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{1e3 * seconds:.{3 if seconds < 1e-3 else 2}f}"


def _shown(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)
