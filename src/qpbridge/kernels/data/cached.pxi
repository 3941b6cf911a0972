"""A cached property for the hot paths."""


@cython.final
@cython.auto_pickle(False)
cdef class CachedProperty:
    """As in functools, whose lock in Python 3.11 is slow and stalls other threads."""

    cdef object compute, name

    def __cinit__(self, compute):
        self.compute, self.name = compute, compute.__name__

    def __get__(self, instance, owner):
        if instance is None:
            return property(self.compute)  # which has the docstring
        return (<dict> instance.__dict__).setdefault(self.name, self.compute(instance))
