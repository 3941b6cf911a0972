cimport cython
cimport numpy as cnp

from qpbridge.kernels.data cimport *

include "check/answer.pxd"
include "check/judge.pxd"
