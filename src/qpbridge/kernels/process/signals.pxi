"""The process's own handler of Ctrl-C, which Python lets only its main thread set."""

from libc.signal cimport SIGINT

cdef extern from "Python.h":
    ctypedef void (*PyOS_sighandler_t)(int)
    PyOS_sighandler_t PyOS_getsig(int number)
    PyOS_sighandler_t PyOS_setsig(int number, PyOS_sighandler_t handler)


cdef class SavedHandler:
    """A context that threads share: the first to enter saves the handler, the last restores it.

    No Python code runs in here, so neither a thread nor a signal can come in between.
    """

    cdef PyOS_sighandler_t handler
    cdef int inside

    def __enter__(self):
        if self.inside == 0:
            self.handler = PyOS_getsig(SIGINT)
        self.inside += 1

    def __exit__(self, *error):
        if self.inside == 1:
            self.restore()
        self.inside = max(self.inside - 1, 0)

    cpdef bint restore(self):
        """Put the handler back now, and say whether it had been replaced."""
        if self.inside == 0 or PyOS_getsig(SIGINT) == self.handler:
            return False
        PyOS_setsig(SIGINT, self.handler)
        return True

    def leave_all(self):
        """For a forked child, in which the other threads do not exist."""
        self.restore()
        self.inside = 0


cdef extern from "Python.h":
    """
    #include <signal.h>
    #ifdef _WIN32
    #include <windows.h>
    #define pause_for(milliseconds) Sleep(milliseconds)
    #else
    #include <poll.h>
    #define pause_for(milliseconds) poll(NULL, 0, milliseconds)
    #endif
    static volatile sig_atomic_t interrupted = 0;
    static void on_interrupt(int number) { interrupted = 1; PyErr_SetInterrupt(); }
    static void claim_interrupts(void) { PyOS_setsig(SIGINT, on_interrupt); }
    """
    int interrupted
    void pause_for(int milliseconds) nogil
    void claim_interrupts() nogil
    void _Exit(int code) nogil

cdef int TICK = 20  # milliseconds


def watch(double grace, int code):
    """End the process if Ctrl-C is not acknowledged in time. This is a thread's whole life.

    It needs no GIL, and keeps taking the signal back from solvers that install their own handler.
    """
    cdef int waited = 0
    with nogil:
        while waited < 1000.0 * grace:
            claim_interrupts()
            pause_for(TICK)
            waited = waited + TICK if interrupted else 0
        _Exit(code)


def acknowledge():
    global interrupted
    interrupted = 0
