cimport cython
cimport numpy as cnp

from qpbridge.kernels cimport linear

include "data/thresholds.pxd"
include "data/workspace.pxd"
include "data/views.pxd"
include "data/work.pxd"
include "data/constraints.pxd"
include "data/compensated.pxd"
include "data/curvature.pxd"
