"""What is running, shown on the standard error stream."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from shutil import get_terminal_size
from threading import Event, Lock, Thread
from time import perf_counter

from qpbridge.support.tables import printable

# Whom a solve tells about each stage that may take long, before it starts.
listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def announce(stage: str) -> None:
    if (tell := listener.get()) is not None:
        tell(stage)


@contextmanager
def status_line(shown: bool) -> Iterator[None]:
    """Keep one line up to date with the stage and the seconds so far, and clear it at the end.

    A stage is drawn at once, since a backend that holds the GIL stops the clock's thread.
    """
    if not shown:
        yield
        return
    began, done, lock, current = perf_counter(), Event(), Lock(), ""

    def draw(stage: str | None = None) -> None:
        nonlocal current
        with lock:
            current, room = current if stage is None else stage, get_terminal_size().columns - 1
            line = f"{perf_counter() - began:.0f} s  {printable(current)}" if current else ""
            print(f"\r{line[:room]:<{room}}\r", end="", file=sys.stderr, flush=True)

    def tick() -> None:
        while not done.wait(1.0):
            draw()

    token, clock = listener.set(draw), Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield
    finally:
        listener.reset(token)
        done.set()
        clock.join()
        draw("")


@contextmanager
def progress_bar(title: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar by a count."""
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console  # on first use, to keep the import short
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task(title, total=total)
        yield lambda count: bar.advance(task, count)
