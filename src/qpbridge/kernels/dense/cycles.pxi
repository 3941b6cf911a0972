# Brent's cycle detection, on a hash of an active-set method's working set.

from libc.stdint cimport uint64_t


cdef struct CycleDetector:
    uint64_t set_hash
    uint64_t saved_hash
    long since_saved
    long period


cdef inline CycleDetector new_cycle_detector() noexcept nogil:
    return CycleDetector(0, 1, 0, 1)


cdef inline void toggle_member(CycleDetector* w, uint64_t member) noexcept nogil:
    """Note that a member joined the set, or left it."""
    cdef uint64_t bits = (member + 1) * 0x9E3779B97F4A7C15ULL
    bits = (bits ^ (bits >> 31)) * 0xD6E8FEB86659FD93ULL
    w.set_hash ^= bits ^ (bits >> 29)


cdef inline bint has_cycled(CycleDetector* w) noexcept nogil:
    if w.set_hash == w.saved_hash:
        return True
    w.since_saved += 1
    if w.since_saved == w.period:
        w.saved_hash, w.since_saved = w.set_hash, 0
        w.period *= 2
    return False
