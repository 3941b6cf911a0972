"""From problems, files and folders to a list with a distinct name for each."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

from qpbridge.formats import READERS, storage
from qpbridge.formats.solutions import holds_results
from qpbridge.formats.storage import PathLike
from qpbridge.problem.base import Problem, require_problem
from qpbridge.problem.errors import FormatError, ProblemError

Source: TypeAlias = Problem | PathLike
Sources: TypeAlias = Source | Iterable[Source] | Mapping[str, Source]


def named(sources: Sources) -> dict[str, Problem | Path]:
    """A file is named by its stem, or by its path where stems clash."""
    if isinstance(sources, Problem):
        return {"problem": sources}
    if isinstance(sources, Mapping):
        result = {str(name): _checked(source) for name, source in sources.items()}
    else:
        items = listed(sources)
        stems = Counter(_stem(item) for item in set(items) if isinstance(item, Path))
        result = {}
        for position, item in enumerate(items):
            if isinstance(item, Problem):
                result[f"problems[{position}]"] = item
            else:
                result[_stem(item) if stems[_stem(item)] == 1 else str(item)] = item
    if not result:
        raise ProblemError("there is no problem to compare on")
    return result


def listed(sources: Source | Iterable[Source]) -> list[Problem | Path]:
    """Return problems and files, with those of each folder and pattern in their order."""
    many = isinstance(sources, Iterable) and not isinstance(sources, str)
    items: list[Problem | Path] = []
    for source in map(_checked, sources if many else [sources]):  # type: ignore[arg-type]
        if isinstance(source, Problem):
            items.append(source)
            continue
        for path in storage.expanded(source):
            items += _files_in(path) if os.path.isdir(path) else [path]  # noqa: PTH112  (never raises)
    return items


def _checked(source: object) -> Problem | Path:
    if isinstance(source, str | os.PathLike):
        return Path(source)
    require_problem(source)
    assert isinstance(source, Problem)
    return source


def _files_in(folder: Path) -> list[Path]:
    with storage.about(folder):
        files = [
            file
            for file in folder.iterdir()
            if storage.extension(file) in READERS
            and not (file.name.startswith(".") or file.is_dir())
            and not holds_results(file)
        ]
        if not files:
            raise FormatError(f"the folder has no file that ends in {', '.join(READERS)}")
    return storage.in_order(files)


def _stem(file: Path) -> str:
    return Path(file.stem).stem if file.suffix.lower() == ".gz" else file.stem
