"""Keeping Ctrl-C alive around solvers that install a handler of their own."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread, main_thread

from qpbridge.kernels.process import SavedHandler

_POLL_SECONDS = 1e-3


class _SigintGuard(SavedHandler):
    """OSQP, SCS and ECOS keep the old handler in one variable, which overlapping runs share."""

    def pass_on(self) -> None:
        """Give the program's own handler a Ctrl-C that a solver took. It may raise here."""
        self.restore()
        main = main_thread().ident
        if hasattr(signal, "pthread_kill") and main is not None:  # which also ends its waiting
            signal.pthread_kill(main, signal.SIGINT)
        else:
            signal.raise_signal(signal.SIGINT)

    @contextmanager
    def reclaiming(self) -> Iterator[None]:
        """Guard a call, and take back the first handler that it installs. That needs a thread."""
        done = Event()

        def reclaim() -> None:
            while not (done.wait(_POLL_SECONDS) or self.restore()):
                pass

        with self:
            Thread(target=reclaim, name="qpbridge-sigint", daemon=True).start()
            try:
                yield
            finally:
                done.set()


sigint_guard = _SigintGuard()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=sigint_guard.leave_all)
