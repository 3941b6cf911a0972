cimport cython
cimport numpy as cnp
from libc.stdint cimport uint64_t

from qpbridge.kernels.check cimport *
from qpbridge.kernels.data cimport *


cpdef enum Ending:
    # Of an active-set method.
    RUNNING
    SOLVED
    INFEASIBLE
    BROKEN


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
    Matrix W  # of active cones, which gives B from their matrix


cdef class Factor:
    cdef const double* scale  # a unit for x and for each multiplier
    cdef const signed char* held  # the face, less the constraints that depend on others
    cdef Matrix gram  # a fit's C'C, or without rows
    cdef double contraction  # the share of an error that one solve leaves at most; 1 if unknown

    cdef int load(self, const Equations* e) except -1 nogil
    cdef int solve(self, const Equations* e, const double* right, double* step) except -1 nogil
    cdef int sharpen(self) except -1 nogil


cdef struct Solved:
    double* u  # the unknowns
    double* correction  # the last one to x
    double* gradient  # of the Lagrangian, before the bounds' multipliers
    double error  # the worst residual, as a share of its terms
    bint moving  # whether that correction was more than rounding
    bint sharpened  # whether the first factors were not enough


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


cdef struct Plan:
    int faces  # how many may be wrong
    int unsolved  # what a face counts for, if its equations stay unsolved
    int cone_changes  # how many cones may change their contact in one step
    bint thorough  # sharpen factors, fit floors, and keep the best point
    bint with_floors  # for the first guess of the face
    bint polish  # correct a fit, however well conditioned


@cython.final
cdef class Budget:
    cdef Plan plan


cdef struct Facts:
    # What is known of one answer. All are doubles, so that a batch keeps them in one array.
    double method  # in a batch, 0 for an item to solve and negative for one to pass over
    double value
    double iterations
    double error
    double primal
    double dual
    double gap


@cython.final
cdef class Result:
    cdef readonly object x, answer
    cdef readonly Facts facts
    cdef readonly bint proved, infeasible, refined
    cdef readonly (double, double, double) raw


cdef enum:
    REMEMBERED_FACES = 64


@cython.final
cdef class Finisher:
    cdef readonly Judge judge
    cdef double deadline
    cdef bint stops_if_degenerate  # at a wrong face whose constraints depend on each other
    cdef Workspace space
    cdef Equations equations
    cdef object linearisation
    # The walk. These four are answers.
    cdef double* start
    cdef double* point  # the minimiser on the last face
    cdef double* end  # the same, or far along a direction in which there is none
    cdef double* candidate
    cdef signed char* face
    cdef signed char* next_face
    cdef Solved solved, other
    cdef double* slope
    cdef double* per_term
    cdef CorrectionWork work
    cdef uint64_t[REMEMBERED_FACES] seen
    cdef int steps
    cdef double first_event
    cdef bint cycling, falls, on_surface, screens, screened_out, dropped
    cdef readonly bint feasible, complete
    # What the last run found.
    cdef Findings findings
    cdef Errors raw
    cdef bint refined
    cdef double* lowest  # the feasible answer of least cost
    cdef double lowest_cost, turn
    cdef readonly bint finished, in_doubt

    cdef int allocate(self) except -1 nogil
    cdef void begin(self, const double* answer) noexcept nogil
    cdef int advance(self, Factor factor, bint thorough, const double* push) except -1 nogil
    cdef int screen(self, Factor factor, double* first) except -1 nogil
    cdef void take_minimiser(self, double noise) noexcept nogil
    cdef int run(
        self, Factor factor, const Plan* plan, double* answer, bint on_face, bint converged
    ) except -1 nogil
    cdef Facts facts(self, Method method, long long iterations) noexcept nogil
    cdef Result result(self, answer, Facts facts, bint proved, bint infeasible)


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
    cdef Plan plan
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
    cdef bint take(self, int k, value) except -1


cdef const double** field_of(Data* p, int k) noexcept nogil
cdef Py_ssize_t field_size(const Data* p, int k) noexcept nogil
