# Brent's cycle detection, on a hash of an active-set method's working set.

from libc.stdint cimport uint64_t


cdef struct Watch:
    uint64_t fingerprint
    uint64_t remembered
    long since_remembered
    long remember_for


cdef inline Watch new_watch() noexcept nogil:
    return Watch(0, 1, 0, 1)


cdef inline void toggle(Watch* w, uint64_t member) noexcept nogil:
    """Note that a member joined the set, or left it."""
    cdef uint64_t bits = (member + 1) * 0x9E3779B97F4A7C15ULL
    bits = (bits ^ (bits >> 31)) * 0xD6E8FEB86659FD93ULL
    w.fingerprint ^= bits ^ (bits >> 29)


cdef inline bint has_cycled(Watch* w) noexcept nogil:
    if w.fingerprint == w.remembered:
        return True
    w.since_remembered += 1
    if w.since_remembered == w.remember_for:
        w.remembered, w.since_remembered = w.fingerprint, 0
        w.remember_for *= 2
    return False
