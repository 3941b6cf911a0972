cimport cython
cimport numpy as cnp
from libc.stdint cimport uint64_t

from qpbridge.kernels.check cimport *
from qpbridge.kernels.data cimport *


cpdef enum Ending:
    # Of a built-in method.
    RUNNING
    SOLVED
    INFEASIBLE
    BROKEN
    FLAT
    UNCONFIRMED  # an answer that passes, but is not at rounding level
    UNPROVED  # a contradiction that is too narrow for the first test


cpdef enum Method:
    # How an answer was found.
    BY_BACKEND
    BY_ITERATION
    BY_CLOSED_FORM
    BY_PROXIMAL_STEPS
    BY_SPARSE_ITERATION


cdef struct Equations:
    # Minimise ½x'Px + q'x + ½‖Bx − d‖², with the constraints of a face and Nx = t as equalities.
    # B is a fit's C, or the curvature of active cones. N has the rows of active cones.
    # The unknowns are x, a multiplier for each constraint, those of N, and r = Bx − d.
    const Constraints* c
    const signed char* face
    Matrix P  # without rows for a fit
    const double* q
    Matrix B
    const double* d
    Matrix N
    const double* t
    const double* t_low  # its rounding error
    Matrix W  # of active cones, which gives B from their matrix


cdef class Factor:
    cdef const double* scale  # a unit for x and for each multiplier
    cdef const signed char* held  # the face, less the constraints that depend on others
    cdef Matrix gram  # a fit's C'C, or without rows
    cdef double contraction  # the share of an error that one solve leaves at most; 1 if unknown

    cdef double cost_of_load  # the last one's operations, unless it has asked the ledger itself

    cdef int load(self, const Equations* e) except -1 nogil
    cdef int solve(self, const Equations* e, const double* right, double* step) except -1 nogil
    cdef int refactor(self) except -1 nogil


cdef struct Solved:
    double* u  # the unknowns
    double* correction  # the last one to x
    double* gradient  # of the Lagrangian, before the bounds' multipliers
    double error  # the worst residual, as a share of its terms
    bint moving  # whether that correction was more than rounding
    int corrections
    bint refactored  # whether the first factors were not enough


cdef struct CorrectionWork:
    # Each has an entry for each unknown, unless it says otherwise.
    double* right
    double* step
    double* per_unit
    double* low
    double* given
    double* found
    double* lost  # n entries
    double* force  # n entries
    double* per_constraint  # and for each cone


cpdef enum Mode:
    JUDGE_ONLY
    CHEAP  # only the cheapest factors, and one solve with them to screen out a wrong face
    THOROUGH  # more exact factors where refinement stalls, and the judge on every face


@cython.final
cdef class Options:
    cdef Mode mode
    cdef bint with_floors, refine_fits, warm


cdef enum Origin:
    # What is known of the point that the finisher starts from.
    ANY_POINT
    ON_ITS_FACE  # an engine has written its face
    CONVERGED  # an engine has refined it on the right face


cpdef enum Step:
    # What the finisher does next. The first three are why it stops.
    STALLED
    OUT_OF_WORK  # or given none, so that a later allowance may go on from here
    FINISHED  # on the right face, at rounding level
    CHOOSE_FACE
    SOLVE_NEXT_FACE
    JUDGE_MINIMISER
    REVIEW_PROGRESS


cdef struct Progress:
    double excess, excess_before  # of the best answer, now and one face ago
    double face_cost  # of the last face
    int idle  # faces since the excess was last halved
    int unsolved  # faces whose equations the factors left unsolved
    bint newton_passed  # whether Newton's method on cones has made the best answer pass


cdef enum:
    REMEMBERED_FACES = 64


@cython.final
cdef class Finisher:
    cdef readonly Judge judge
    cdef Work work
    cdef bint stops_if_degenerate  # at a wrong face whose constraints depend on each other
    cdef Workspace space
    cdef Equations equations
    cdef object linearisation
    # Active-set correction. These four are answers.
    cdef double* start
    cdef double* point  # the minimiser on the last face
    cdef double* end  # the same, or far along a direction in which there is none
    cdef double* candidate
    cdef signed char* face
    cdef signed char* next_face
    cdef Solved solved, other
    cdef double* slope
    cdef double* per_term
    cdef CorrectionWork scratch
    cdef uint64_t[REMEMBERED_FACES] seen
    cdef int steps
    cdef double first_event, normal_change
    cdef double change_before  # that of the step before
    cdef bint cycling, is_unbounded, on_surface, screens, screened_out, dropped, needs_exact_factor
    cdef readonly bint feasible, complete
    # The present run.
    cdef Options options
    cdef double* best
    cdef Findings findings  # of the best answer
    cdef Progress progress
    cdef Step stop
    cdef Errors raw
    cdef bint refined
    cdef double* lowest  # the feasible answer of least cost
    cdef Findings lowest_findings

    cdef int allocate(self) except -1 nogil
    cdef void begin(self, const double* answer) noexcept nogil
    cdef int advance(self, Factor factor, bint thorough, const double* push) except -1 nogil
    cdef int screen(self, Factor factor, double* first) except -1 nogil
    cdef void take_minimiser(self, double noise) noexcept nogil
    cdef int run(self, Factor factor, double* answer, Origin origin) except -1 nogil
    cdef Facts facts(self, Method method, long long iterations) noexcept nogil
    cdef Assessment assessment(self, answer, Method method, long long iterations)


cdef enum:
    # The fields of an engine: the cost vector, h, h_lower, b, lb and ub, and then three matrices.
    COST_VECTOR = 0
    RIGHT_SIDE = 3
    VECTORS = 6
    COST_MATRIX = 6
    INEQUALITY_MATRIX = 7
    EQUALITY_MATRIX = 8
    FIELDS = 9


cdef class Engine:
    cdef readonly Judge judge
    cdef readonly Finisher finisher
    cdef object problem  # which owns the stated vectors, unless the judge does
    cdef Options options
    cdef double run_cost  # the operations that a run from scratch counts for
    cdef const double* stated[VECTORS]
    cdef dict positions
    cdef object copies
    cdef double infinite_from
    cdef long long max_iter, iterations
    cdef Method method
    cdef readonly bint usable

    cdef Factor current_factor(self)
    cdef int hold(self, Judge judge) except -1
    cdef int run(self, double* answer) except -1 nogil
    cdef void start_work(self) noexcept nogil
    cdef bint take(self, int k, value) except -1


cdef const double** field_of(Data* p, int k) noexcept nogil
cdef Py_ssize_t field_size(const Data* p, int k) noexcept nogil
cdef double pass_cost(const Data* p) noexcept nogil
