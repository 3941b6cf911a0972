"""How a session stops paying for a quick way that keeps failing."""

# From its second failure in a row on, such a way sits out ever more solves, up to this many.
LONGEST_PAUSE = 32


class Pauses:
    def __init__(self) -> None:
        self._failures, self._left, self._failed = 0, 0, False

    def takes_turn(self) -> bool:
        """Say whether to try it in this solve. That counts as a success unless noted otherwise."""
        if self._left:
            self._left -= 1
            return False
        self._failures, self._failed = self._failures * self._failed, False
        return True

    def note_failure(self) -> None:
        self._failures, self._failed = self._failures + 1, True
        self._left = min((self._failures - 1) ** 2, LONGEST_PAUSE)
