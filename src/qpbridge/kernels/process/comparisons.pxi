"""A second chance for a comparison of NumPy arrays that has raised.

NumPy turns a list of expressions into a plain array of objects, and compares that by asking each
entry for a bool. None of its protocols lets the entries take over. So the array type's comparison
is wrapped. The wrapper acts only on the given exception, and every other comparison is NumPy's own.
"""

from cpython.object cimport PyTypeObject, richcmpfunc

import numpy as np

cdef extern from "Python.h":
    int Py_tp_richcompare
    void* PyType_GetSlot(PyTypeObject*, int)

cdef richcmpfunc original = NULL
cdef object caught = None, handler = None


cdef object compare(object left, object right, int operator):
    try:
        return original(left, right, operator)
    except caught:
        pass
    return handler(left, right, operator)


def on_failure(exception, function):
    """Answer with `function(left, right, operator)` where a comparison raises `exception`."""
    global original, caught, handler
    cdef PyTypeObject* array = <PyTypeObject*> np.ndarray
    cdef void** fields = <void**> array
    cdef Py_ssize_t k
    caught, handler = exception, function
    if original == NULL:
        original = <richcmpfunc> PyType_GetSlot(array, Py_tp_richcompare)
        # The stable ABI reads a slot, but hides where it is. Every type begins as `object` does.
        for k in range(type.__sizeof__(object) // sizeof(void*)):
            if fields[k] == <void*> original:
                fields[k] = <void*> compare
