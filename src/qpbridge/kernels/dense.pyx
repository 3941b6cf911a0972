"""The dense methods: a dual active-set method with its factors, and non-negative least squares."""

cimport cython
cimport numpy as cnp

from qpbridge.kernels cimport linear
from qpbridge.kernels.check cimport *
from qpbridge.kernels.data cimport *
from qpbridge.kernels.finish cimport *

cnp.import_array()

include "dense/basis.pxi"
include "dense/cycles.pxi"
include "dense/solver.pxi"
include "dense/working_set.pxi"
include "dense/closed_form.pxi"
include "dense/active_set.pxi"
include "dense/nnls.pxi"
include "dense/factor.pxi"
include "dense/pivoting.pxi"
include "dense/engine.pxi"
include "dense/derivative.pxi"
