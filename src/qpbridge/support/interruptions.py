"""Telling the caller's exceptions from the failures that we catch.

A signal handler raises wherever the program happens to be. That is how `signal.alarm`, Celery and
pytest-timeout end a call, with exceptions of any class.
"""

import signal
from collections.abc import Iterator
from inspect import getargvalues
from traceback import walk_tb
from types import FrameType


def reraise_interruption(error: BaseException, *others: type[BaseException]) -> None:
    """Raise a caught exception again if it is the caller's, or one of the `others`.

    A library may have wrapped it in one of its own.
    """
    for link in _chain(error):
        # A panic in Rust is the one failure that is no `Exception`.
        is_failure = isinstance(link, Exception) or type(link).__name__ == "PanicException"
        if isinstance(link, others) or not is_failure or any(map(_is_handler, _frames(link))):
            raise link


def _chain(error: BaseException) -> Iterator[BaseException]:
    """Yield an exception and those that led to it, but none that the caller was handling."""
    frames, seen = set[FrameType](), set[int]()
    link: BaseException | None = error
    while link is not None and id(link) not in seen:
        own = _frames(link)
        if seen and not (own and own[0] in frames):
            return
        yield link
        frames.update(own)
        seen.add(id(link))
        link = link.__cause__ or link.__context__


def _frames(error: BaseException) -> list[FrameType]:
    return [frame for frame, _ in walk_tb(error.__traceback__)]


def _is_handler(frame: FrameType) -> bool:
    """A handler is given the frame that it interrupts. One that deleted it is still installed."""
    names, rest, _, values = getargvalues(frame)
    extra = values.get(rest or "")
    arguments = [*map(values.get, names), *(extra if isinstance(extra, tuple) else ())]
    if frame.f_back is not None and any(argument is frame.f_back for argument in arguments):
        return True
    handlers = map(signal.getsignal, signal.valid_signals())
    return any(getattr(handler, "__code__", None) is frame.f_code for handler in handlers)
