"""The blocks behind a `Workspace`."""

from libc.stdlib cimport free, malloc

# Enough for all slices of a problem with a few dozen constraints.
cdef size_t SHARED_BLOCK = 8192


cdef void* allocate(size_t size) except NULL nogil:
    cdef void* block = malloc(size or 1)
    if block == NULL:
        with gil:
            raise MemoryError(f"cannot allocate {size} bytes")
    return block


cdef void* add_block(Workspace* w, size_t size) except NULL nogil:
    cdef bint shared = size < SHARED_BLOCK and not SEPARATE_SLICES
    cdef size_t available = 0 if SEPARATE_SLICES else max(size, SHARED_BLOCK)
    cdef Block* block = <Block*> allocate(sizeof(Block) + available)
    block[0], w.last = Block(w.last, NULL), block
    if shared:
        w.unused, w.available = <char*> (block + 1) + aligned(size), available - aligned(size)
    if SEPARATE_SLICES:
        block.separate = allocate(size)
        return block.separate
    return block + 1


cdef void free_workspace(Workspace* w) noexcept nogil:
    cdef Block* block
    while w.last != NULL:
        block, w.last = w.last, w.last.previous
        free(block.separate)
        free(block)
    w.available = 0
