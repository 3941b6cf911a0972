"""The tables of a comparison."""

from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import median

from qpbridge.comparing.ranking import Standing
from qpbridge.comparing.runs import CHECKED, Alone, Run
from qpbridge.support.tables import Table

_PARTS = ("in backend", "in qpbridge")
_EXTRAS = "[...]"  # those of pip, in the command that installs a backend
_ALONE = ("alone error", "alone ms")


def legend(tol: float) -> str:
    return (
        f'"alone" is one run of the solver itself, asked for {tol:g} unless its settings say '
        "otherwise. The other columns are of the whole solve, which can be faster: qpbridge may "
        "ask for less, and refine. Errors are relative, and checked on the original problem."
    )


def not_run(runs: Iterable[Run]) -> list[str]:
    """Return a line for each reason why contenders were skipped, with their names."""
    reasons: dict[str, list[Run]] = {}
    for run in {run._contender: run for run in runs}.values():
        reason = run.message.removeprefix(f"{run.backend} ").removeprefix("is ").split("; use ")[0]
        reasons.setdefault(reason.replace(f"[{run.backend}]", _EXTRAS), []).append(run)
    return [
        f"{', '.join(str(run._contender) for run in alike)} skipped: "
        + reason.replace(_EXTRAS, f"[{','.join(dict.fromkeys(run.backend for run in alike))}]")
        for reason, alike in reasons.items()
    ]


def of_runs(runs: Sequence[Run]) -> Table:
    header = ("backend", "route", "status", "objective", "error", "ms", *_PARTS, "alone", *_ALONE)
    rows = []
    for run in runs:
        alone = run.alone or Alone("")
        rows.append(
            (
                str(run._contender),
                run._route_text,
                run.status,
                _shown(run.objective, ".10g"),
                _shown(run.error, ".0e"),
                *map(_milliseconds, _times(run)),
                alone.status,
                _shown(alone.error, ".0e"),
                _milliseconds(alone.seconds),
                run.message,
            )
        )
    numbers = ("objective", "error", "ms", *_PARTS, *_ALONE)
    minor = (*_PARTS[::-1], "route", "objective", "alone", "error", *_ALONE[::-1])
    return Table((*header, "note"), rows, numbers, ("note", "route"), minor)


def of_standings(ranked: Sequence[Standing], problems: int) -> Table:
    whole = ("solved", "fastest on", "time / best", "median ms", *_PARTS, "worst error")
    numbers = (*whole, "alone solved", *_ALONE)
    minor, rows = (*_PARTS[::-1], "fastest on", "worst error", "alone solved", *_ALONE[::-1]), []
    for standing in ranked:
        solved = [run for run in standing.runs if run.solved]
        times = [_times(run) for run in solved]
        alone = [run.alone for run in standing.runs if run.alone is not None]
        agreed = sum(run.alone is not None and run.alone.status == run.status for run in solved)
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
                f"{agreed}/{problems}" if alone else "",
                _shown(_median(own.error for own in alone), ".0e"),
                _milliseconds(_median(own.seconds for own in alone)),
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
