"""Repeating `install` and `register` in the worker processes that a program starts."""

import multiprocessing
import sys
from collections.abc import Callable


class _Call:
    """A call that is made again wherever it is unpickled."""

    def __init__(self, function: Callable[..., object], arguments: tuple[object, ...]) -> None:
        self.function, self.arguments = function, arguments

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return _repeat, (self.function, self.arguments)


def _repeat(function: Callable[..., object], arguments: tuple[object, ...]) -> _Call:
    function(*arguments)
    return _Call(function, arguments)


def here_and_in_workers(function: Callable[..., object], *arguments: object) -> None:
    """Call a function now, and at the start of each process that multiprocessing or joblib starts.

    Those pickle the `_config` of the current process, which holds what descendants inherit. A
    worker unpickles it before its first task, and so before the task's libraries are imported.
    """
    function(*arguments)
    inherited = vars(multiprocessing.current_process())["_config"]
    key = f"{function.__module__}.{function.__name__}"
    if key not in inherited or inherited[key].arguments != arguments:
        inherited[key] = _Call(function, arguments)
        _replace_idle_workers()


def _replace_idle_workers() -> None:
    """joblib keeps its workers between calls, and those know nothing of the change.

    Their pool must live on, since an open `with Parallel(...)` holds it.
    """
    loky = sys.modules.get("joblib.externals.loky")
    if loky and any(child.name.startswith("Loky") for child in multiprocessing.active_children()):
        pool = loky.get_reusable_executor(reuse=True)
        size = pool._max_workers
        pool._resize(0)
        pool._resize(size)
