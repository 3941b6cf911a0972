"""From a point to a judged answer: the finisher, and the factorisations that it works on."""

cimport cython
cimport numpy as cnp

from qpbridge.kernels cimport linear
from qpbridge.kernels.check cimport *
from qpbridge.kernels.data cimport *

cnp.import_array()

include "finish/factor.pxi"
include "finish/cone_faces.pxi"
include "finish/kkt.pxi"
include "finish/correction.pxi"
include "finish/events.pxi"
include "finish/faces.pxi"
include "finish/finisher.pxi"
include "finish/engine.pxi"
