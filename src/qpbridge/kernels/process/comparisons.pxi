"""Wrappers of other libraries' operators. model/object_arrays.py says why they exist.

They are compiled, and so add no frame: a library's warning still names the line that called it.
"""

from cpython.object cimport PyTypeObject, richcmpfunc

from types import MethodType

import numpy as np

cdef extern from "Python.h":
    int Py_tp_richcompare
    void* PyType_GetSlot(PyTypeObject*, int)

cdef richcmpfunc original = NULL
cdef object caught = None, handler = None, ndarray = np.ndarray


cdef object compare(object left, object right, int operator):
    try:
        return original(left, right, operator)
    except caught:
        pass
    return handler(left, right, operator)


cdef Py_ssize_t only_place_of(void** fields, Py_ssize_t count, void* value) noexcept:
    cdef Py_ssize_t k, place = -1, found = 0
    for k in range(count):
        if fields[k] == value:
            place, found = k, found + 1
    return place if found == 1 else -1


def wrap_comparison(exception, function, self_test):
    """Answer with `function(left, right, operator)` where comparing arrays raises `exception`.

    Say whether that is in force. It is not, and NumPy is as it was, unless its slot is found
    exactly once, and `self_test()` is then true.
    """
    global original, caught, handler
    cdef PyTypeObject* array = <PyTypeObject*> ndarray
    cdef void** fields = <void**> array
    cdef void* slot = PyType_GetSlot(array, Py_tp_richcompare)
    cdef bint works = False
    if original != NULL:
        return True
    # The stable ABI reads a slot, but hides where it is. Every type begins as `object` does.
    cdef Py_ssize_t place = only_place_of(fields, type.__sizeof__(object) // sizeof(void*), slot)
    if slot == NULL or place < 0:
        return False
    original, caught, handler = <richcmpfunc> slot, exception, function
    fields[place] = <void*> compare
    try:
        works = PyType_GetSlot(array, Py_tp_richcompare) == <void*> compare and self_test()
    finally:
        if not works:
            fields[place], original = slot, NULL
    return works


cdef class WrappedOperator:
    """The method `name` of `owner`, with `fallback(left, right)` where it raises `exception`.

    Before it is given an array of objects, `is_refused(left, right)` may skip it.
    """

    cdef readonly object __wrapped__
    cdef object place, exception, is_refused, fallback

    def __init__(self, owner, name, exception, is_refused, fallback):
        self.__wrapped__, self.place = getattr(owner, name), (owner, name)
        self.exception, self.is_refused, self.fallback = exception, is_refused, fallback

    def __get__(self, instance, owner):
        return self if instance is None else MethodType(self, instance)

    def __call__(self, left, other):
        if not (type(other) is ndarray and other.dtype.hasobject and self.is_refused(left, other)):
            try:
                return self.__wrapped__(left, other)
            except self.exception:
                pass
        return self.fallback(left, other)

    def __getattr__(self, name):
        return getattr(self.__wrapped__, name)

    def __reduce__(self):
        return getattr, self.place
