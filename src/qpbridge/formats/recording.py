"""The `record` setting: each problem that is solved is saved in a folder, under the next number."""

import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from threading import Lock

from qpbridge.formats.npz import write_npz
from qpbridge.problem.base import Problem
from qpbridge.problem.errors import warn
from qpbridge.support.interruptions import reraise_interruption

# A forgotten setting must not fill the disk. These hold for the folder, whoever writes to it.
MOST_FILES, MOST_BYTES = 10_000, 1_000_000_000

_NAME = re.compile(r"[0-9]{6}\.npz")


class _FullError(Exception):
    """The folder has reached a limit."""


class _Folder:
    """Processes agree on a number through its draft, which only one of them can create."""

    def __init__(self, path: Path) -> None:
        self.path, self.lock = path, Lock()
        self.files = self.bytes = self.number = 0
        self.last: Path | None = None  # the last file that was counted
        self.stopped = False

    def add(self, problem: Problem) -> None:
        if self.last is not None and not self.last.exists():  # the folder has been emptied
            self.last, self.stopped = None, False
        if self.stopped:
            return
        try:
            if self.last is None:
                self._scan()
            content = write_npz(problem)
            while not self._write_next(content):
                pass
        except (OSError, ValueError, MemoryError, _FullError) as error:
            reraise_interruption(error)
            self.stopped = True
            cause = getattr(error, "strerror", None) or str(error) or "out of memory"
            _tell(f"recording to {self.path} has stopped: {cause}")

    def _scan(self) -> None:
        if self.path.is_file():
            raise ValueError("it is a file, not a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        self.files = self.bytes = self.number = 0
        for file in sorted(file for file in self.path.iterdir() if _NAME.fullmatch(file.name)):
            self._count(file)

    def _count(self, file: Path) -> None:
        self.bytes += file.stat().st_size
        self.files, self.number, self.last = self.files + 1, int(file.stem), file

    def _write_next(self, content: bytes) -> bool:
        """Say whether the next number was free."""
        if self.files >= MOST_FILES or self.bytes + len(content) > MOST_BYTES:
            raise _FullError(f"it takes at most {MOST_FILES:,} files and {MOST_BYTES / 1e9:g} GB")
        self.number += 1
        file = self.path / f"{self.number:06}.npz"
        draft = self.path / f".{file.name}.tmp"
        try:
            stream = draft.open("xb")
        except FileExistsError:  # another process is writing a problem, of about the same size
            self.files, self.bytes = self.files + 1, self.bytes + len(content)
            return False
        try:
            with stream:
                if is_free := not file.exists():
                    stream.write(content)
            draft.replace(file) if is_free else draft.unlink()
        except BaseException:
            draft.unlink(missing_ok=True)
            raise
        self._count(file)
        return is_free


_folders: dict[str, _Folder] = {}
if hasattr(os, "register_at_fork"):  # another thread may hold a lock
    os.register_at_fork(after_in_child=_folders.clear)


def record(problems: Iterable[Problem], folder: str) -> None:
    """Save problems, until the folder takes no more. What goes wrong is a warning, given once."""
    try:
        path = os.path.abspath(os.path.expanduser(folder))  # noqa: PTH100, PTH111  (far faster)
    except OSError:  # the working directory is gone, as the attempt to write will say
        path = folder
    known = _folders.get(path) or _folders.setdefault(path, _Folder(Path(path)))
    for problem in problems:
        with known.lock:
            known.add(problem)
        if known.stopped:
            return


def _tell(message: str) -> None:
    try:
        warn(message)
    except UserWarning:  # where warnings are errors, this one must still not fail the solve
        print(f"qpbridge: {message}", file=sys.stderr)
