"""What `compare` returns, and the files that it becomes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING

from qpbridge.comparing import report, tables
from qpbridge.comparing.ranking import Standing, best_config, standings
from qpbridge.comparing.runs import SKIPPED, Alone, Contender, Run
from qpbridge.comparing.verdict import disagreement, verdict
from qpbridge.formats import json_text, storage
from qpbridge.formats.storage import PathLike
from qpbridge.problem.labels import require_pandas
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Config, as_toml
from qpbridge.support.tables import Table, as_csv, escaped, printable, wrapped

if TYPE_CHECKING:
    import pandas as pd

FORMAT, VERSION = "qpbridge-comparison", 1

# A new column goes last, since programs may read the others by position.
_FIRST = [
    field.name for field in fields(Run) if field.name not in ("solution", "name", "alone", "steps")
]
_OF_A_RUN = [*_FIRST, "overhead_seconds", "name"]
_COLUMNS = [*_OF_A_RUN, *(f"alone_{name}" for name in Alone._fields)]
# Those that a sequence adds, with the attributes of `Steps` that they hold.
_OF_STEPS = {f"step_{name}": name for name in ("median", "p99", "worst", "unsolved", "missed")}

# A printed table has this many problems. The report has all.
MOST_PRINTED = 100


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints its tables, and names the winner.

    Attributes:
        runs: One for each problem, contender and route, with the columns of `to_pandas` as
            attributes, and its `solution`. `alone` has the `status`, `seconds` and `error` of the
            solver's own run. For a sequence, `steps` has `seconds` and `statuses`, one a step;
            `median`, `p99` and `worst`; and the counts `unsolved` and `missed`.
        problems: A description of each problem that was read, by name.
        unreadable: The error for each that was not.
        complete: False after an interruption.
        versions: Those of the solvers that ran, and of qpbridge, NumPy and SciPy.
        machine: The processor, the system and the version of Python.

    Examples:
        >>> import qpbridge as qb
        >>> comparison = qb.compare(qb.QP([[1]], [-3], ub=1), "osqp")
        >>> comparison.solutions["osqp"].x, comparison.best.backend
        (array([1.]), 'osqp')
    """

    runs: tuple[Run, ...]
    problems: dict[str, str]
    unreadable: dict[str, str]
    complete: bool
    _config: Config
    versions: dict[str, str] = field(default_factory=dict)
    machine: str = ""
    _named: dict[Contender, Config] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"versions": {}, "_named": {}} | state)  # which older pickles lack

    @property
    def solutions(self) -> dict[str, Solution]:
        """By contender, as in "osqp" or "osqp via scale". For several problems, "problem/osqp"."""
        return {self._key(run): run.solution for run in self.runs if run.solution is not None}

    @property
    def skipped(self) -> dict[str, str]:
        """The reason for each backend that could not run, with the keys of `solutions`."""
        return {self._key(run): run.message for run in self.runs if run.status == SKIPPED}

    @property
    def best(self) -> Config | None:
        """The settings of the fastest among those with the most checked answers, if any had one.

        They name "auto" where that took part, and was as good within noise.
        """
        return best_config(self._standings, self._config, self._named)

    def save(self, path: PathLike) -> None:
        """Write the runs (.csv, .json), the report (.html), or the best settings (.toml)."""
        with storage.about(path) as file:
            storage.store(file, storage.handler(file, WRITERS)(self).encode())

    def to_pandas(self) -> "pd.DataFrame":
        """Return a row for each run."""
        require_pandas()
        import pandas as pd

        return pd.DataFrame(self._rows(), columns=self._columns)

    def __repr__(self) -> str:
        parts = [printed_tables(self)] if listed_runs(self) else []
        notes = [*self._notes, *summary_lines(self)]
        return "\n".join(parts + [wrapped(printable(note), 0) for note in notes])

    def _repr_html_(self) -> str:
        notes = [*self._notes, *summary_lines(self)]
        return "".join(table.html() for table in tables_of(self)) + "".join(
            f"<p>{escaped(note)}</p>" for note in notes
        )

    @property
    def _remarks(self) -> list[str]:
        differ = disagreement(self.runs, self._config.least_norm)
        return [*tables.not_run(self.runs, len(self.problems)), *differ]

    @property
    def _is_sequence(self) -> bool:
        return any(run.steps for run in self.runs)

    @property
    def _columns(self) -> list[str]:
        return [*_COLUMNS, *_OF_STEPS] if self._is_sequence else _COLUMNS

    @cached_property
    def _standings(self) -> list[Standing]:
        return standings(listed_runs(self))

    @property
    def _notes(self) -> list[str]:
        notes = [f"Left out: {error}" for error in self.unreadable.values()]
        return notes if self.complete else [*notes, "Not finished: these are the runs so far."]

    def _key(self, run: Run) -> str:
        several = len(self.problems) + len(self.unreadable) > 1
        return f"{run.problem}/{run._contender}" if several else str(run._contender)

    def _rows(self) -> list[list[object]]:
        rows = (_record(run, self._columns).values() for run in self.runs)
        return [[" ".join(v) if isinstance(v, tuple) else v for v in row] for row in rows]


def _record(run: Run, columns: list[str]) -> dict[str, object]:
    cells = [*(getattr(run, name) for name in _OF_A_RUN), *(run.alone or (None, None, None))]
    cells += (getattr(run.steps, name, None) for name in _OF_STEPS.values())
    return dict(zip(columns, cells, strict=False))


def _each_step(run: Run) -> dict[str, object]:
    if (steps := run.steps) is None:
        return {}
    statuses = [*map(str, steps.statuses)]
    return {"deadline": steps.deadline, "step_seconds": steps.seconds, "step_statuses": statuses}


def _page(c: Comparison) -> str:
    best = best_toml(c) if c._standings else ""
    versions = ", ".join(f"{name} {version}" for name, version in c.versions.items())
    ran_on = ". ".join(filter(None, (c.machine, versions)))
    about = [ran_on, *c._remarks]
    return report.page(c.problems, listed_runs(c), c._standings, c._config, c._notes, best, about)


def summary_lines(comparison: Comparison) -> list[str]:
    """Return who was skipped, whether the answers differ, and who won."""
    return [*comparison._remarks, verdict(comparison._standings)] if comparison.runs else []


def listed_runs(comparison: Comparison) -> list[Run]:
    """Return the runs of the contenders that were not skipped on every problem."""
    ran = {run._contender for run in comparison.runs if run.status != SKIPPED}
    return [run for run in comparison.runs if run._contender in ran]


def tables_of(comparison: Comparison) -> list[Table]:
    """Return the main table, after that of problems by contenders if there are several."""
    ranked, problems = comparison._standings, list(comparison.problems)
    if len(problems) > 1:
        by_problem = tables.of_problems(ranked, problems[:MOST_PRINTED])
        return [by_problem, tables.of_standings(ranked, len(problems))]
    return [
        tables.of_steps(ranked)
        if comparison._is_sequence
        else tables.of_runs(listed_runs(comparison))
    ]


def printed_tables(comparison: Comparison) -> str:
    *wide, main = tables_of(comparison)
    rest = len(comparison.problems) - MOST_PRINTED
    more = [f"The files and the report have the other {rest} problems."] * (rest > 0)
    return "\n\n".join([*(table.side_by_side() for table in wide), *more, str(main)])


def as_json(comparison: Comparison) -> str:
    return json_text.dumps(
        {
            "format": FORMAT,
            "version": VERSION,
            "complete": comparison.complete,
            "best": as_toml(comparison.best) if comparison.best else None,
            "problems": comparison.problems,
            "unreadable": comparison.unreadable,
            "runs": [
                _record(run, comparison._columns) | _each_step(run) for run in comparison.runs
            ],
            "versions": comparison.versions,
            "machine": comparison.machine,
        }
    )


def best_toml(comparison: Comparison) -> str:
    text = as_toml(comparison.best) if comparison.best else "# No backend gave a checked answer.\n"
    return text if comparison.complete else f"# From an unfinished comparison.\n{text}"


WRITERS: Mapping[str, Callable[[Comparison], str]] = {
    ".csv": lambda comparison: as_csv([comparison._columns, *comparison._rows()]),
    ".json": as_json,
    ".html": _page,
    ".toml": best_toml,
}
