from qpbridge.kernels.answer cimport Answer, Cones, Cost, Floors
from qpbridge.kernels.views cimport Constraints


cdef enum:
    # Where a point lies in a cone.
    INSIDE
    SURFACE
    APEX


cdef struct Face:
    # ±1 at an upper or lower bound, and otherwise 0.
    double* G
    double* A
    double* box
    int* contacts


cdef void guess_face(
    const Constraints* c,
    const Cones* cones,
    const Answer* answer,
    const Cost* cost,
    const Floors* floors,
    double least,
    const Face* out,
    double* work,
) noexcept nogil
