cpdef enum Level:
    FAILS
    PASSES  # the check at `tol`
    CONFIRMED  # it also needs no more finishing


cdef struct Errors:
    # Relative to their terms.
    double feasibility
    double stationarity
    double complementarity
    double gap
    # Absolute.
    double primal
    double dual
    double duality_gap
    double excess_products  # the sum of |multiplier| times the slack beyond rounding
    # The share of a typical variable's size that is left with the origin at the answer.
    double local_scale
    double unshifted  # the worst relative error with the origin where it is
    # The largest terms of stationarity over the least that a variable's own cost has.
    double spread


cdef struct Findings:
    Errors errors
    double value
    double error  # the worst relative one
    double projection  # of a fit that passes otherwise; negative where no bound on it is known
    bint is_rounded  # by the relative errors alone
    bint has_floors
    Level level


cdef struct Facts:
    # What a batch keeps of an item's assessment. All are doubles, so that they share one array.
    double method  # 0 for an item to solve, and negative for one that is left to Python
    double value
    double iterations
    double error
    double primal
    double dual
    double gap


cdef struct Shortcuts:
    # What a solver has at hand, or NULL. Each makes the first measurement cheaper or stricter.
    const double* hessian  # dense and definite: P, or C'C
    const double* R  # its Cholesky factor
    const double* slope  # −C'd
    const double* columns  # C', where products with a tall, narrow C are faster that way
    const double* scale  # a unit for x and for each multiplier


cdef struct Fitted:
    bint valid
    double* weights  # of the lower and the upper bound of each constraint, and of each cone
    double* units  # of each constraint, each cone, and the cost


cdef struct Scratch:
    # What a function of the check may overwrite.
    double* vectors[6]  # of n entries each
    double* values  # of the rows of G, or of A
    double* limits  # an entry for each bound


cdef struct Units:
    Workspace space  # from which all below is taken, on first use
    bint scanned
    char* real  # whether each bound is neither zero, noise nor infinite
    char* costs  # whether each variable's slope (1) and curvature (2) count in the fit
    double* peaks  # of each row, each column relative to its rows, and each cone
    double* anchors  # each constraint's smaller such bound, or inf
    double* curvature  # the Hessian's diagonal
    double* slope  # the size of the gradient at 0
    double* weights
    double* work[4]
    double* floors  # of the constraints and the cones
    double* gradient_floors
    Fitted[2] fits  # without the cost, and with it


@cython.final
cdef class Judge:
    cdef Data p
    cdef public double tol, abs_tol
    cdef public bint definite
    cdef public bint independent  # whether a fit's columns are, without those that are all zero
    cdef public double condition  # of the Hessian's part that is not singular, or inf if unknown
    cdef Shortcuts shortcuts
    cdef object owners
    cdef Units units
    cdef Workspace space
    cdef Scratch work
    cdef double* least_floors[2]  # of the constraints, and of the gradient
    # Of the last answer.
    cdef Cost cost
    cdef Floors floors
    cdef bint has_floors
    cdef Findings findings

    cdef void data_changed(self) noexcept nogil
    cdef int copy_point(self, point, double* out) except -1
    cdef void tidy(self, double* answer) noexcept nogil
    cdef bint loses_digits(self, const double* x) noexcept nogil
    cdef void find_cost(self, const double* x, bint exact) noexcept nogil
    cdef int find_floors(self, const double* x) except -1 nogil
    cdef void face_at(
        self, const double* answer, double least, double reach, signed char* face
    ) noexcept nogil
    cdef int first_face(self, point, signed char* face) except -1
    cdef int judge(
        self, const double* answer, bint converged, bint thorough, double projection=*,
        const double* minimiser=*,
    ) except -1 nogil
    cdef int judge_infeasible(self, double* answer, double size, bint thorough) except -1 nogil


@cython.final
cdef class Assessment:
    cdef Findings findings
    cdef readonly object x, answer, reason, certificate, ray, contradiction, better, scaling
    cdef readonly double tol, abs_tol
    cdef readonly int method, stop
    cdef readonly long long iterations
    cdef readonly bint refined, is_ill_posed
    cdef readonly (double, double, double) raw


cdef Assessment new_assessment(Judge judge, const Findings* findings, cnp.ndarray answer)
cdef void fit_transposed_times(
    const Data* p, const Shortcuts* known, const double* y, double* out
) noexcept nogil
cdef int view_objective(problem, matrix, Data* p) except -1
cdef double tiny_size_of_x(const Data* p) noexcept nogil
cdef double mean_bound(const Constraints* c) noexcept nogil
cdef double excess_of(double error, double tol, double residual, double abs_tol) noexcept nogil
