"""The judge of answers and certificates. docs/checking.md has the formulas."""

cimport cython
cimport numpy as cnp

from qpbridge.kernels cimport linear
from qpbridge.kernels.data cimport *

cnp.import_array()

include "check/cost.pxi"
include "check/tiny.pxi"
include "check/units.pxi"
include "check/local_scale.pxi"
include "check/conditions.pxi"
include "check/face.pxi"
include "check/farkas.pxi"
include "check/drift.pxi"
include "check/judge.pxi"
include "check/assessment.pxi"
include "check/forced.pxi"
include "check/rotated.pxi"
