"""Keeping Ctrl-C alive around solvers that install a handler of their own."""

from threading import Lock

from qpbridge.kernels.process import SavedHandler


class _SigintGuard:
    """OSQP and SCS keep the old handler in one C variable, which overlapping solves overwrite.

    The first solve to enter saves the handler, and the last to leave puts it back.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._saved = Lock(), 0, SavedHandler()

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._saved.save()
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._saved.restore()


sigint_guard = _SigintGuard()
