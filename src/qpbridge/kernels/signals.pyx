"""The process's own handler of Ctrl-C, which Python lets only its main thread set."""

from libc.signal cimport SIGINT

cdef extern from "Python.h":
    ctypedef void (*PyOS_sighandler_t)(int)
    PyOS_sighandler_t PyOS_getsig(int number)
    PyOS_sighandler_t PyOS_setsig(int number, PyOS_sighandler_t handler)


cdef class SavedHandler:
    cdef PyOS_sighandler_t handler

    def save(self):
        self.handler = PyOS_getsig(SIGINT)

    def restore(self):
        if PyOS_getsig(SIGINT) != self.handler:
            PyOS_setsig(SIGINT, self.handler)
