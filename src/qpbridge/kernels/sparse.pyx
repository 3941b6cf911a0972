"""The sparse methods: LU factors with pivoting, and a dual active-set method that keeps them."""

cimport cython
cimport numpy as cnp

from qpbridge.kernels cimport linear
from qpbridge.kernels.check cimport *
from qpbridge.kernels.data cimport *
from qpbridge.kernels.finish cimport *

cnp.import_array()

include "sparse/lu.pxi"
include "sparse/face_system.pxi"
include "sparse/active_set.pxi"
include "sparse/engine.pxi"
