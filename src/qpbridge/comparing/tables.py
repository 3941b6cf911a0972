"""The tables of a comparison."""

from collections import Counter
from collections.abc import Iterable, Sequence

from qpbridge.comparing.ranking import Standing
from qpbridge.comparing.runs import SKIPPED, Alone, Contender, Run
from qpbridge.comparing.steps import CHECKED
from qpbridge.problem.answers import Status
from qpbridge.support.tables import Table

_PARTS = ("in backend", "in qpbridge")
_EXTRAS = "[...]"  # those of pip, in the command that installs a backend
_ALONE = ("alone error", "alone ms")

# A sentence names this many problems or steps.
MOST_NAMED = 3


def some_of(names: Sequence[str]) -> str:
    """List the first few."""
    rest = len(names) - MOST_NAMED
    return ", ".join(names) if rest <= 1 else f"{', '.join(names[:MOST_NAMED])} and {rest} more"


def not_run(runs: Iterable[Run], problems: int) -> list[str]:
    """Return a line for each reason why contenders were skipped, with their names and problems."""
    skips: dict[Contender, dict[str, list[str]]] = {}
    for run in (run for run in runs if run.status == SKIPPED):
        reason = run.message.removeprefix(f"{run.backend} ").removeprefix("is ").split("; use ")[0]
        reasons = skips.setdefault(run._contender, {})
        reasons.setdefault(reason.replace(f"[{run.backend}]", _EXTRAS), []).append(run.problem)
    alike: dict[str, list[Contender]] = {}
    for contender, reasons in skips.items():
        (reason, first), names = (
            next(iter(reasons.items())),
            [k for v in reasons.values() for k in v],
        )
        where = "" if problems == 1 else f" on {some_of(names)}"
        where = " on every problem" if len(names) == problems > 1 else where
        which = f"; on {first[0]}" if len(reasons) > 1 else ""
        alike.setdefault(f"{where}{which}: {reason}", []).append(contender)
    return [
        f"{', '.join(map(str, contenders))} skipped"
        + text.replace(_EXTRAS, f"[{','.join(dict.fromkeys(c.backend for c in contenders))}]")
        for text, contenders in alike.items()
    ]


def of_runs(runs: Sequence[Run]) -> Table:
    header = (
        "backend",
        "route",
        "status",
        "objective",
        "error",
        "ms",
        *_PARTS,
        "solver alone",
        *_ALONE,
    )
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
    minor = (*_PARTS[::-1], "route", "objective", "solver alone", "error", *_ALONE[::-1])
    return Table((*header, "note"), rows, numbers, ("note", "route"), minor)


def of_standings(ranked: Sequence[Standing], problems: int) -> Table:
    """Medians are over all problems, and one without a result counts as the slowest."""
    whole = ("solved", "fastest on", "time / best", "median ms", *_PARTS, "worst error")
    numbers = (*whole, "alone solved", *_ALONE)
    minor, rows = (*_PARTS[::-1], "fastest on", "worst error", "alone solved", *_ALONE[::-1]), []
    for standing in ranked:
        solved = [run for run in standing.runs if run.solved]
        times = [_times(run) for run in solved]
        alone = [run.alone for run in solved if run.alone is not None]
        agreed = sum(run.alone is not None and run.alone.status == run.status for run in solved)
        others = (
            f"{k} {status}" for status, k in standing.statuses.items() if status not in CHECKED
        )
        errors = [
            own.error or 0.0 for own in alone if own.error is not None or own.status in CHECKED
        ]
        rows.append(
            (
                str(standing.contender),
                f"{len(solved)}/{problems}",
                str(sum(ratio == 1.0 for ratio in standing.ratios.values())),
                _shown(standing.slowdown, ".2f"),
                *(_milliseconds(_median([t[k] for t in times], problems)) for k in range(3)),
                _shown(max((r.error for r in solved if r.error is not None), default=None), ".0e"),
                f"{agreed}/{problems}" if any(run.alone for run in standing.runs) else "",
                _shown(_median(errors, problems), ".0e"),
                _milliseconds(_median([own.seconds for own in alone], problems)),
                ", ".join(others),
            )
        )
    return Table(("backend", *numbers, "not solved"), rows, numbers, ("not solved",), minor)


def of_problems(ranked: Sequence[Standing], problems: Sequence[str]) -> Table:
    """Milliseconds for each problem and contender, or the status where it was not solved."""
    names, columns = [str(standing.contender) for standing in ranked], []
    for standing in ranked:
        cells = {run.problem: run.status for run in standing.runs}
        for run in (run for run in standing.runs if run.solved):
            cells[run.problem] = "*" * (standing.ratios[run.problem] == 1.0) + _milliseconds(
                run.seconds
            )
        columns.append([cells.get(name, "") for name in problems])
    return Table(("ms (* fastest)", *names), list(zip(problems, *columns, strict=True)), names)


def of_steps(ranked: Sequence[Standing]) -> Table:
    deadline = next((s.deadline for each in ranked if (s := each.steps)), None)
    late = "" if deadline is None else f"over {1e3 * deadline:g} ms"
    numbers, rows = ("median ms", "99% ms", "worst ms", "not solved", "no solution", late), []
    for standing in ranked:
        run, cells = standing.runs[0], [""] * len(numbers)
        if (steps := run.steps) is not None:
            proved = len(steps) - steps.unsolved - steps.statuses.count(Status.OPTIMAL)
            cells = [*map(_milliseconds, (steps.median, steps.p99, steps.worst))]
            cells += [str(steps.unsolved), str(proved or ""), late and str(steps.missed)]
        note = run.message if run.steps else f"{run.status}: {run.message}"
        rows.append((str(standing.contender), *cells, note))
    return Table(("backend", *numbers, "note"), rows, numbers, ("note",))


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


def _median(values: Iterable[float | None], count: int) -> float | None:
    """Of `count` values. Those that are missing are larger than any, and may leave no median."""
    known = sorted(value for value in values if value is not None)
    return (known[(count - 1) // 2] + known[count // 2]) / 2.0 if count // 2 < len(known) else None


def _milliseconds(seconds: float | None) -> str:
    return "" if seconds is None else f"{1e3 * seconds:.{3 if seconds < 1e-3 else 2}f}"


def _shown(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)
