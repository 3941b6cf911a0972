"""The ledger of a solve's work."""

from time import perf_counter

from libc.math cimport INFINITY


@cython.final
@cython.auto_pickle(False)
cdef class Work:
    """Counts the operations of one solve, and holds its deadline.

    An operation is about a nanosecond's work, but is counted, never timed. `run` is what the last
    run of a backend or an engine counts for. Allowances are given in that unit, and `left` is what
    remains of the last one. `runs_left` is how many more runs of a backend the caller allows.
    """

    def __cinit__(self, time_limit=None, double began=0.0, runs=None):
        self.time_limit = INFINITY if time_limit is None else time_limit
        self.runs_left = INFINITY if runs is None else runs
        self.deadline, self.allowance, self.left = began + self.time_limit, INFINITY, INFINITY

    cpdef void allow(self, double runs) noexcept nogil:
        """Replace the allowance."""
        self.allowance = self.left = runs * self.run if runs < INFINITY else INFINITY
        self.has_factored = False

    def renew(self):
        """Give the same allowance again, to the next task."""
        self.left, self.has_factored = self.allowance, False

    cpdef void charge(self, double operations) noexcept nogil:
        """Record work that is done."""
        self.spent, self.left = self.spent + operations, self.left - operations

    @property
    def available(self):
        """What `take` would grant, which is anything up to an allowance's first factorisation."""
        return 0.0 if self.is_late() else self.left if self.has_factored else INFINITY

    def take(self, double operations, bint factors=True):
        """Ask for work, and record it if it may begin. Unless it `factors`, it leads up to that."""
        if not operations < self.available:
            self.left = min(self.left, 0.0)
            return False
        self.charge(operations)
        self.has_factored |= factors
        return True

    cpdef bint is_late(self) except -1 nogil:
        return self.deadline < INFINITY and must_stop(self.deadline)

    cdef int restart(self) except -1 nogil:
        """Begin the next step of a compiled loop. Without a time limit that reads no clock."""
        self.spent = 0.0
        if self.time_limit < INFINITY:
            with gil:
                self.deadline = perf_counter() + self.time_limit
        return 0
