"""How the finisher goes from one face to the next."""


cdef int cones_changing(Finisher finisher) noexcept nogil:
    cdef int k, changing = 0
    for k in range(count_constraints(&finisher.judge.p.c), face_size(&finisher.judge.p)):
        changing += finisher.next_face[k] != finisher.face[k]
    return changing


cdef void change_face(Finisher finisher) noexcept nogil:
    """Act on the first events, and move the start as far as the very first.

    Multipliers that are only rounding, as in an exact fit, can make the faces cycle. From then on
    no constraint is dropped while another is to be added.
    """
    cdef const Data* p = &finisher.judge.p
    cdef Py_ssize_t k, count = count_constraints(&p.c)
    cdef uint64_t mark = 0
    cdef bint adds = False
    for k in range(count):
        mark = (mark + <unsigned char> finisher.face[k] + 1) * 0x9E3779B97F4A7C15ULL
        mark ^= mark >> 31
        adds |= finisher.next_face[k] != 0 and finisher.next_face[k] != finisher.face[k]
    for k in range(1, min(finisher.steps, REMEMBERED_FACES)):
        finisher.cycling |= finisher.seen[k] == mark
    finisher.seen[finisher.steps % REMEMBERED_FACES] = mark
    for k in range(face_size(p)):
        if k >= count or finisher.next_face[k] or not (finisher.cycling and adds):
            finisher.face[k] = finisher.next_face[k]
    for k in range(answer_size(p)):
        finisher.start[k] += finisher.first_event * (finisher.end[k] - finisher.start[k])
