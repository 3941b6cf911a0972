"""The runs so far, and keeping the output files up to date with them."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from threading import Lock, Timer
from time import perf_counter

from qpbridge.comparing import setting
from qpbridge.comparing.comparison import WRITERS, Comparison
from qpbridge.comparing.runs import Contender, Run
from qpbridge.formats import storage
from qpbridge.formats.storage import PathLike
from qpbridge.problem.errors import FormatError
from qpbridge.solving.config import Config

# Files are written this long after a run ends, or longer if writing would otherwise take more than
# a twentieth of the time. A timer does it, so that a hang in the next run delays nothing.
SAVE_AFTER = 0.5


class NotSaved(UserWarning):
    """An output file could not be written."""


class Journal:
    def __init__(
        self, outputs: Sequence[PathLike], config: Config, own: dict[Contender, Config]
    ) -> None:
        for path in outputs:
            storage.require_writable(path, WRITERS)
        self.problems: dict[str, str] = {}
        self.unreadable: dict[str, str] = {}
        self._runs: dict[tuple[str, Contender], Run] = {}
        self._outputs, self._config, self._delay = outputs, config, SAVE_AFTER
        self._own = {contender: each for contender, each in own.items() if contender.name}
        self._timer: Timer | None = None
        self._saving, self._closed = Lock(), False

    def record(self, run: Run) -> None:
        """Add a run, or replace it after a repeat."""
        self._runs[run.problem, run._contender] = run
        if self._outputs and self._timer is None:
            timer = self._timer = Timer(self._delay, self._save_so_far)
            timer.start()

    def close(self, *, complete: bool) -> Comparison:
        """A file that cannot be written is a warning, since an error would lose the runs."""
        if (timer := self._timer) is not None:
            timer.cancel()
        with self._saving:
            self._closed = True
            comparison, failures = self._save(complete)
        for error in failures:
            warnings.warn(f"not saved: {error}", NotSaved, stacklevel=3)
        return comparison

    def _save_so_far(self) -> None:
        with self._saving:
            self._timer, began = None, perf_counter()
            if not self._closed:
                self._save(False)  # a failure will come again, and be reported, at the end
            self._delay = max(SAVE_AFTER, 20.0 * (perf_counter() - began))

    def _save(self, complete: bool) -> tuple[Comparison, list[FormatError]]:
        runs, failures = tuple(self._runs.copy().values()), []
        versions = setting.versions(
            run.solution.backend for run in runs if run.solution is not None
        )
        comparison = Comparison(
            runs, self.problems.copy(), self.unreadable.copy(), complete, self._config,
            versions, setting.machine(), self._own,
        )  # fmt: skip
        for path in self._outputs:
            # Earlier results are not replaced by none, nor a config by a premature winner.
            if runs and (complete or storage.extension(Path(path)) != ".toml"):
                try:
                    comparison.save(path)
                except FormatError as error:
                    failures.append(error)
        return comparison, failures
