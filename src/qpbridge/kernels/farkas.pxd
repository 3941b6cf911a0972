from qpbridge.kernels.answer cimport Answer, Cones
from qpbridge.kernels.views cimport Constraints


cdef struct Farkas:
    double gain  # minus the multipliers times their bounds
    double size  # the terms of that sum, with those of the rows at the variables' sizes
    double error  # of the worst equation, relative to its terms


cdef Farkas measure(
    const Constraints* c,
    const Cones* cones,
    const Answer* claim,
    const double* sizes,
    double negligible,
    double* z_box,
    double* work,
) noexcept nogil
