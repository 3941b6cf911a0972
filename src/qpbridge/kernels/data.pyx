"""A problem's arrays: views of them, products, copies, and what a scan of them shows."""

cimport cython
cimport numpy as cnp

from qpbridge.kernels cimport linear

cnp.import_array()

THRESHOLDS = {
    "rounding_level": ROUNDING_LEVEL,
    "sum_rounding": SUM_ROUNDING,
    "product_rounding": PRODUCT_ROUNDING,
    "violated": VIOLATED,
    "may_be_zero": MAY_BE_ZERO,
    "sure_pivot": SURE_PIVOT,
    "finishing_runs": FINISHING_RUNS,
}

include "data/workspace.pxi"
include "data/views.pxi"
include "data/work.pxi"
include "data/compensated.pxi"
include "data/rows.pxi"
include "data/row_map.pxi"
include "data/inputs.pxi"
include "data/traits.pxi"
include "data/curvature.pxi"
include "data/pack.pxi"
include "data/filters.pxi"
include "data/cached.pxi"
