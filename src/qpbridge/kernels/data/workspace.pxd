# Memory that a kernel takes slice by slice, and frees at once. A zeroed `Workspace` is empty.
#
# Small slices share one block. Built with QPBRIDGE_SEPARATE_SLICES, each is an allocation of its
# own, so that a sanitizer sees an overrun from one into the next.

from libc.string cimport memset

cdef extern from *:
    """
    #ifndef QPBRIDGE_SEPARATE_SLICES
    #define QPBRIDGE_SEPARATE_SLICES 0
    #endif
    """
    const bint SEPARATE_SLICES "QPBRIDGE_SEPARATE_SLICES"


cdef struct Block:
    Block* previous
    void* separate  # a slice that is allocated apart, or NULL


cdef struct Workspace:
    Block* last
    char* unused  # in the block that slices share
    size_t available


cdef void* add_block(Workspace* w, size_t size) except NULL nogil
cdef void free_workspace(Workspace* w) noexcept nogil


cdef inline Workspace empty_workspace() noexcept nogil:
    return Workspace(NULL, NULL, 0)


cdef inline size_t aligned(size_t size) noexcept nogil:
    return (size + sizeof(Block) - 1) // sizeof(Block) * sizeof(Block)


cdef inline void* take_bytes(Workspace* w, size_t size) except NULL nogil:
    """Return a slice that is not initialised."""
    if aligned(size) >= w.available:
        return add_block(w, size)
    w.unused, w.available = w.unused + aligned(size), w.available - aligned(size)
    return w.unused - aligned(size)


cdef inline void* take_zeros(Workspace* w, size_t size) except NULL nogil:
    return memset(take_bytes(w, size), 0, size)


cdef inline double* take_doubles(Workspace* w, size_t count) except NULL nogil:
    return <double*> take_bytes(w, count * sizeof(double))


cdef inline int* take_integers(Workspace* w, size_t count) except NULL nogil:
    return <int*> take_bytes(w, count * sizeof(int))


cdef inline signed char* take_signs(Workspace* w, size_t count) except NULL nogil:
    return <signed char*> take_bytes(w, count)
