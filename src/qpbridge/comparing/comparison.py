"""What `compare` returns, and the files that it becomes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING

from qpbridge.comparing import report, tables
from qpbridge.comparing.ranking import Standing, best_config, standings
from qpbridge.comparing.runs import SKIPPED, Run
from qpbridge.formats import json_text, storage
from qpbridge.formats.storage import PathLike
from qpbridge.problem.errors import BackendNotInstalledError
from qpbridge.problem.solution import Solution
from qpbridge.solving.config import Config
from qpbridge.support.tables import Table, as_csv, escaped, printable

if TYPE_CHECKING:
    import pandas as pd

FORMAT, VERSION = "qpbridge-comparison", 1

# A new column goes last, since programs may read the others by position.
_COLUMNS = [*(field.name for field in fields(Run) if field.name != "solution"), "overhead_seconds"]


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints the runs for one problem, and the ranking for several.

    Attributes:
        runs: One for each problem, backend and route, with the columns of `to_pandas` as
            attributes, and its `solution`.
        problems: A description of each problem that was read, by name.
        unreadable: The error for each that was not.
        complete: False after an interruption.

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

    @property
    def solutions(self) -> dict[str, Solution]:
        """By backend, as in "osqp" or "osqp via scale". For several problems, "problem/osqp"."""
        return {self._key(run): run.solution for run in self.runs if run.solution is not None}

    @property
    def skipped(self) -> dict[str, str]:
        """The reason for each backend that could not run, with the keys of `solutions`."""
        return {self._key(run): run.message for run in self.runs if run.status == SKIPPED}

    @property
    def best(self) -> Config | None:
        """The settings of the fastest among those with the most checked answers, if any had one."""
        return best_config(self._standings, self._config)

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
        parts = [str(self.table())] if self.runs else []
        return "\n".join(parts + [printable(note) for note in self._notes])

    def _repr_html_(self) -> str:
        return self.table().html() + "".join(f"<p>{escaped(note)}</p>" for note in self._notes)

    @cached_property
    def _standings(self) -> list[Standing]:
        return standings(self.runs)

    @property
    def _notes(self) -> list[str]:
        notes = [f"Left out: {error}" for error in self.unreadable.values()]
        return notes + ["Not finished: these are the runs so far."] * (not self.complete)

    def table(self) -> Table:
        if len(self.problems) > 1:
            return tables.of_standings(self._standings, len(self.problems))
        return tables.of_runs(self.runs)

    def _key(self, run: Run) -> str:
        several = len(self.problems) + len(self.unreadable) > 1
        return f"{run.problem}/{run._contender}" if several else str(run._contender)

    def _rows(self) -> list[list[object]]:
        def cell(run: Run, name: str) -> object:
            value = getattr(run, name)
            return " ".join(value) if isinstance(value, tuple) else value

        return [[cell(run, name) for name in _COLUMNS] for run in self.runs]

    def as_json(self) -> str:
        return json_text.dumps(
            {
                "format": FORMAT,
                "version": VERSION,
                "complete": self.complete,
                "best": self.best and self.best.as_toml(),
                "problems": self.problems,
                "unreadable": self.unreadable,
                "runs": [{name: getattr(run, name) for name in _COLUMNS} for run in self.runs],
            }
        )

    def best_toml(self) -> str:
        text = self.best.as_toml() if self.best else "# No backend gave a checked answer.\n"
        return text if self.complete else f"# From an unfinished comparison.\n{text}"


def _page(c: Comparison) -> str:
    best = c.best_toml() if c._standings else ""
    return report.page(c.problems, c.runs, c._standings, c._config, c._notes, best)


WRITERS: Mapping[str, Callable[[Comparison], str]] = {
    ".csv": lambda comparison: as_csv([_COLUMNS, *comparison._rows()]),
    ".json": Comparison.as_json,
    ".html": _page,
    ".toml": Comparison.best_toml,
}
