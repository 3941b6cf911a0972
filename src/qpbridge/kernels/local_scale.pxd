from qpbridge.kernels.answer cimport Answer, Cones, Cost, Floors
from qpbridge.kernels.views cimport Constraints


cdef struct LocalScale:
    double* shares  # of each variable's size, in (0, 1]
    double typical  # their geometric mean, which none exceeds


cdef void find_local_scale(
    const Constraints* c,
    const Cones* cones,
    const Answer* answer,
    const Cost* cost,
    const Floors* floors,
    const double* force_terms,
    LocalScale* out,
    double* work,
) noexcept nogil
