"""The sparse methods: factors with and without pivoting, and a dual active-set method."""

cimport cython
cimport numpy as cnp

from qpbridge.kernels cimport linear
from qpbridge.kernels.check cimport *
from qpbridge.kernels.data cimport *
from qpbridge.kernels.finish cimport *

cnp.import_array()

include "sparse/ordering.pxi"
include "sparse/lu.pxi"
include "sparse/ldl.pxi"
include "sparse/face_system.pxi"
include "sparse/active_set.pxi"
include "sparse/engine.pxi"
