# The thresholds that several kernels share. Python has those that it needs as `THRESHOLDS`.

cdef extern from "<float.h>":
    # An answer with errors below this is at rounding level: floors have nothing to add.
    const double ROUNDING_LEVEL "1e-12"
    # Sums of data that is itself rounded cancel no better than this. A larger slope is real.
    const double SUM_ROUNDING "(64 * DBL_EPSILON)"
    # Rounding x alone moves Mx by eps/2 of |M||x|. A stable method adds a small multiple of that.
    const double PRODUCT_ROUNDING "(32 * DBL_EPSILON)"
    # A constraint is violated when it misses by more than this share of its terms.
    const double VIOLATED "(16 * DBL_EPSILON)"
    # A slack or a multiplier below this share of its scale might be zero.
    const double MAY_BE_ZERO "1e-7"
    # Ratios alone cannot tell {1e-17, 1}, noise and a bound, from {1, 1e17}, a bound and a stand-in
    # for infinity. So a bound counts as noise only if it is also this small in the caller's units.
    const double SMALL_BOUND "1e-8"
    # Cholesky often succeeds on a singular matrix, with pivots of rounding times the conditioning
    # of the part before them. Pivots above this are real.
    const double SURE_PIVOT "1e-7"
    # A column depends on others if this little of it lies outside their span.
    const double DEPENDENT "1e-13"
    # Products below this have lost digits to underflow.
    const double UNDERFLOWS "1e-280"
    # Finishing an answer may cost this many times the run that gave it. Beyond that, another run is
    # the cheaper way to more digits.
    const double FINISHING_RUNS "2.0"
