"""Backing off after failed warm starts."""

# From its second failure in a row on, a method is skipped in ever more solves, up to this many.
MOST_SKIPPED = 32


class Backoff:
    def __init__(self) -> None:
        self._failures, self._left, self._failed = 0, 0, False

    def may_try(self) -> bool:
        """Say whether to try it in this solve. That counts as a success unless noted otherwise."""
        if self._left:
            self._left -= 1
            return False
        self._failures, self._failed = self._failures * self._failed, False
        return True

    def note_failure(self, *, lasting: bool = False) -> None:
        """A `lasting` one has a cause that the next solves will probably have too."""
        self._failures, self._failed = self._failures + 1, True
        self._left = MOST_SKIPPED if lasting else min((self._failures - 1) ** 2, MOST_SKIPPED)
