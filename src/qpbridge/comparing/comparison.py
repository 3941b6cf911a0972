"""What `compare` returns, and the files that it becomes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TYPE_CHECKING

from qpbridge.comparing import report, tables
from qpbridge.comparing.ranking import Standing, best_config, standings, verdict
from qpbridge.comparing.runs import SKIPPED, Alone, Contender, Run
from qpbridge.formats import json_text, storage
from qpbridge.formats.storage import PathLike
from qpbridge.problem.errors import BackendNotInstalledError
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Config, as_toml
from qpbridge.support.tables import Table, as_csv, escaped, printable, wrapped

if TYPE_CHECKING:
    import pandas as pd

FORMAT, VERSION = "qpbridge-comparison", 1

# A new column goes last, since programs may read the others by position.
_FIRST = [field.name for field in fields(Run) if field.name not in ("solution", "name", "alone")]
_OF_A_RUN = [*_FIRST, "overhead_seconds", "name"]
_COLUMNS = [*_OF_A_RUN, *(f"alone_{name}" for name in Alone._fields)]


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints the runs for one problem, and the ranking for several.

    Attributes:
        runs: One for each problem, contender and route, with the columns of `to_pandas` as
            attributes, and its `solution`. `alone` has the `status`, `seconds` and `error` of the
            solver's own run.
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
        try:
            import pandas as pd
        except ImportError:
            raise BackendNotInstalledError("pandas is missing; run: pip install pandas") from None
        return pd.DataFrame(self._rows(), columns=_COLUMNS)

    def __repr__(self) -> str:
        parts = [str(table_of(self))] if listed_runs(self) else []
        notes = [*self._notes, *summary_lines(self)]
        return "\n".join(parts + [wrapped(printable(note), 0) for note in notes])

    def _repr_html_(self) -> str:
        notes = [*self._notes, *summary_lines(self)]
        return table_of(self).html() + "".join(f"<p>{escaped(note)}</p>" for note in notes)

    @property
    def _not_run(self) -> list[str]:
        ran = {run._contender for run in listed_runs(self)}
        return tables.not_run(run for run in self.runs if run._contender not in ran)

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
        return [
            [" ".join(v) if isinstance(v, tuple) else v for v in _cells(run)] for run in self.runs
        ]


def _cells(run: Run) -> list[object]:
    return [*(getattr(run, name) for name in _OF_A_RUN), *(run.alone or (None, None, None))]


def _page(c: Comparison) -> str:
    best = best_toml(c) if c._standings else ""
    versions = ", ".join(f"{name} {version}" for name, version in c.versions.items())
    ran_on = ". ".join(filter(None, (c.machine, versions)))
    about = [ran_on, *c._not_run]
    return report.page(c.problems, listed_runs(c), c._standings, c._config, c._notes, best, about)


def summary_lines(comparison: Comparison) -> list[str]:
    """Return how to read the table, and who won."""
    if not comparison.runs:
        return []
    alone = any(run.alone for run in comparison.runs)
    legend = [tables.legend(comparison._config.tol)] if alone else []
    return [*comparison._not_run, *legend, verdict(comparison._standings)]


def listed_runs(comparison: Comparison) -> list[Run]:
    """Return the runs of the contenders that were not skipped on every problem."""
    ran = {run._contender for run in comparison.runs if run.status != SKIPPED}
    return [run for run in comparison.runs if run._contender in ran]


def table_of(comparison: Comparison) -> Table:
    if len(comparison.problems) > 1:
        return tables.of_standings(comparison._standings, len(comparison.problems))
    return tables.of_runs(listed_runs(comparison))


def as_json(comparison: Comparison) -> str:
    return json_text.dumps(
        {
            "format": FORMAT,
            "version": VERSION,
            "complete": comparison.complete,
            "best": as_toml(comparison.best) if comparison.best else None,
            "problems": comparison.problems,
            "unreadable": comparison.unreadable,
            "runs": [dict(zip(_COLUMNS, _cells(run), strict=True)) for run in comparison.runs],
            "versions": comparison.versions,
            "machine": comparison.machine,
        }
    )


def best_toml(comparison: Comparison) -> str:
    text = as_toml(comparison.best) if comparison.best else "# No backend gave a checked answer.\n"
    return text if comparison.complete else f"# From an unfinished comparison.\n{text}"


WRITERS: Mapping[str, Callable[[Comparison], str]] = {
    ".csv": lambda comparison: as_csv([_COLUMNS, *comparison._rows()]),
    ".json": as_json,
    ".html": _page,
    ".toml": best_toml,
}
