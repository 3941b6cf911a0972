"""What concerns the whole process, and Python cannot reach."""

include "process/signals.pxi"
include "process/comparisons.pxi"
