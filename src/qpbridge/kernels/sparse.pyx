"""The sparse methods: factors with and without pivoting, active sets, and conjugate gradients."""

cimport cython
cimport numpy as cnp

from qpbridge.kernels cimport linear
from qpbridge.kernels.check cimport *
from qpbridge.kernels.data cimport *
from qpbridge.kernels.finish cimport *

from qpbridge.kernels.finish import Ending as Endings

cnp.import_array()

include "sparse/lu.pxi"
include "sparse/ordering.pxi"
include "sparse/ldl.pxi"
include "sparse/face_system.pxi"
include "sparse/active_set.pxi"
include "sparse/engine.pxi"
include "sparse/projected_cg.pxi"
