"""The one judge: whether a point is optimal, and whether multipliers prove infeasibility."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memcpy, memset

cdef int BALANCING_SWEEPS = 5


cdef double excess_of(double error, double tol, double residual, double abs_tol) noexcept nogil:
    """Return how many times over its tolerance an answer is. Up to 1, it passes."""
    return max(error / tol, residual / abs_tol if abs_tol < INFINITY else 0.0)


cdef double exact_residuals(
    const Data* p, const double* answer, const Cost* cost, Errors* out, const Scratch* work
) noexcept nogil:
    """Measure in twice the precision, from an exact cost. `duality_gap` gets its sign.

    An absolute tolerance can be below the sums' rounding. Return the terms of the gap.
    """
    cdef const Constraints* c = &p.c
    cdef Answer a = parts_of(p, answer)
    cdef double* force = work.vectors[0]
    cdef double* low = work.vectors[1]
    cdef double gap = 0.0, lost = 0.0, terms = 0.0, s, tail, head = 0.0
    cdef int i, j, k, row = 0
    clear_vectors(work.vectors, 2, c.n)
    accumulate(&p.cones.M, a.z_cone, True, force, low)
    for j in range(c.n):
        force[j], low[j] = -force[j], cost.spare[j] - low[j]
        add_term(force + j, low + j, cost.gradient[j], 0.0)
        add_term(force + j, low + j, a.z_box[j], 0.0)
        add_product(&gap, &lost, cost.gradient[j], a.x[j])
        lost, terms = lost + cost.spare[j] * a.x[j], terms + cost.terms[j] * fabs(a.x[j])
    accumulate(&c.G, a.z, True, force, low)
    accumulate(&c.A, a.y, True, force, low)
    out.primal = out.dual = 0.0
    for j in range(c.n):
        keep_worst(&out.dual, fabs(force[j] + low[j]))
    for k in range(count_constraints(c)):
        for i in range(-1, 2, 2):
            if isfinite(bound_of(c, k, i)):
                keep_worst(&out.primal, i * exact_excess(c, k, a.x, i))
        if a.z[k] != 0.0:
            add_product(&gap, &lost, a.z[k], bound_of(c, k, a.z[k]))
            terms += fabs(a.z[k] * bound_of(c, k, a.z[k]))
    for k in range(p.cones.count):
        tail = 0.0
        for i in range(row, row + p.cones.sizes[k]):
            s = exact_row_dot(&p.cones.M, i, a.x, p.cones.offset[i])
            head, tail = (s, tail) if i == row else (head, tail + s * s)
            add_product(&gap, &lost, a.z_cone[i], p.cones.offset[i])
            terms += fabs(a.z_cone[i] * p.cones.offset[i])
        keep_worst(&out.primal, sqrt(tail) - head)
        row += p.cones.sizes[k]
    out.duality_gap = gap + lost
    return terms


cdef bint balance_costless(Judge judge, double* w, const double* curvature) noexcept nogil:
    """Zero multipliers until the others cancel for each variable without a cost. Say if they do.

    Such a variable could move at no cost, so a multiplier that is left over there proves nothing.
    """
    cdef const Constraints* c = &judge.p.c
    cdef double* total = judge.work.vectors[2]
    cdef double* terms = judge.work.vectors[3]
    cdef double* unbalanced = judge.work.vectors[4]
    cdef double share = max(judge.tol / sqrt(judge.condition), VIOLATED)
    cdef const Matrix* M
    cdef int i, j, k, v, sweep, count = count_constraints(c)
    for sweep in range(BALANCING_SWEEPS):
        clear_vectors(&judge.work.vectors[2], 2, c.n)
        for k in range(count):
            if w[k] != 0.0:
                add_normal(c, k, w[k], total)
                add_normal_abs(c, k, fabs(w[k]), terms)
        for j in range(c.n):
            unbalanced[j] = curvature[j] == 0.0 and not fabs(total[j]) <= share * terms[j]
        if largest_of(unbalanced, c.n) == 0.0:
            return True
        for j in range(count):  # along a chain of rows, in turn forwards and backwards
            i = k = count - 1 - j if sweep % 2 else j
            M = locate(c, &i)
            if w[k] == 0.0 or (unbalanced[i] if M == NULL else row_peak(M, i, unbalanced)) == 0.0:
                continue
            add_normal(c, k, -w[k], total)
            w[k] = 0.0
            for k in range(first_of(M, i) if M != NULL else 0, last_of(M, i) if M != NULL else 0):
                v = column_of(M, k)
                unbalanced[v] = curvature[v] == 0.0 and not fabs(total[v]) <= share * terms[v]
    return False


cdef double bound_projection(Judge judge, const double* answer, bint converged) noexcept nogil:
    """Bound the share of r that a move along the tight constraints could remove, or return -1.

    When C is ill-conditioned, C'r is small at points far from the minimiser. This share is not.
    """
    cdef const Data* p = &judge.p
    cdef const Cost* cost = &judge.cost
    cdef int j, k, m = p.objective.rows, n = p.c.n
    cdef double* w = judge.work.limits
    cdef double* error = judge.work.vectors[0]
    cdef double* curvature = judge.work.vectors[1]
    cdef double norm = sqrt(2.0 * cost.value) if cost.value > UNDERFLOWS else linear.norm(cost.r, m)
    cdef double rounding = PRODUCT_ROUNDING * cost.r_terms, terms, slack, bound
    if norm <= rounding:
        return 0.0
    if judge.shortcuts.R == NULL:
        terms = largest_of(p.objective.values, entries_of(&p.objective))
        if terms > 0.0 and min(norm, terms) * terms < UNDERFLOWS:
            return INFINITY
    if converged:
        return 0.0
    if not (judge.definite or judge.independent):
        return -1.0
    for k in range(count_constraints(&p.c)):
        w[k] = answer[n + k]
        if w[k] != 0.0:
            slack = fabs(bound_of(&p.c, k, w[k]) - value_at(&p.c, k, answer, &terms))
            w[k] *= slack <= judge.tol * (2.0 * terms + floor_at(judge.floors.G, k))
    if judge.shortcuts.R == NULL or not judge.definite:
        diagonal_model(p, curvature, judge.work.vectors[2])
    if not (judge.definite or balance_costless(judge, w, curvature)):
        return -1.0
    memcpy(error, cost.gradient, n * sizeof(double))
    for k in range(count_constraints(&p.c)):
        if w[k] != 0.0:
            add_normal(&p.c, k, w[k], error)
    if judge.shortcuts.R != NULL and judge.definite:
        linear.solve_triangle(judge.shortcuts.R, n, n, True, True, error)
        bound = linear.norm(error, n)
    else:  # by the smallest singular value, with the columns at unit length
        for j in range(n):
            if curvature[j] != 0.0 or judge.definite:
                error[j] /= sqrt(curvature[j]) if UNDERFLOWS < curvature[j] < INFINITY else 0.0
            else:
                error[j] = 0.0
        bound = linear.norm(error, n) * sqrt(judge.condition)
    return max(bound - rounding, 0.0) / norm if bound <= judge.tol * norm + rounding else -1.0


cdef inline Py_ssize_t entries_of(const Matrix* M) noexcept nogil:
    return <Py_ssize_t> M.rows * M.cols if M.starts == NULL else M.starts[M.rows]


@cython.final
@cython.auto_pickle(False)
@cython.no_gc
cdef class Judge:
    """Judges answers to one problem. `matrix` is its objective matrix, stored in another way.

    Set `definite`, `independent` and `condition` where known. Not knowing them is stricter.
    """

    def __cinit__(self, problem, double tol, double abs_tol, matrix=None):
        cdef Data* p = &self.p
        matrix = problem.objective_matrix if matrix is None else matrix
        self.owners, self.tol, self.abs_tol = (problem, matrix), tol, abs_tol
        self.condition = INFINITY
        view_problem(problem, matrix, p)
        cdef size_t k, n = p.c.n, count = count_constraints(&p.c)
        allocate_cost(p, &self.space, &self.cost)
        for k in range(6):
            self.work.vectors[k] = take_doubles(&self.space, n)
        self.work.values = take_doubles(&self.space, max(p.c.G.rows, p.c.A.rows))
        self.work.limits = take_doubles(&self.space, 2 * count - p.c.A.rows)
        self.least_floors[0] = take_doubles(&self.space, count)
        self.least_floors[1] = take_doubles(&self.space, n)

    def __dealloc__(self):
        free_workspace(&self.space)
        free_workspace(&self.units.space)

    cdef int judge(
        self, const double* answer, bint converged, bint thorough, double projection=-1.0,
        const double* minimiser=NULL,
    ) except -1 nogil:
        """Return the `Level` on an answer, and leave the rest in `findings`.

        Floors only loosen the check. So the first measurement has none, and unless `thorough`, an
        answer that is not at rounding level without them fails. `converged` says that corrections
        in twice the precision have stopped moving the answer, on a face that is right.
        `projection` is that of a fit, if someone has computed it. A known `minimiser` gives the
        local scale: beside a degenerate vertex, the answer's own error would pass for a slack.
        """
        cdef const Data* p = &self.p
        cdef Findings* f = &self.findings
        cdef Errors* e = &f.errors
        cdef Answer a = parts_of(p, answer), near = parts_of(p, minimiser if minimiser else answer)
        cdef double strict = min(self.tol, ROUNDING_LEVEL), residual = 0.0, rounding = 0.0
        cdef const Floors* floors = NULL
        cdef bint exact = self.abs_tol < INFINITY or (
            self.condition < INFINITY and self.loses_digits(answer)
        )
        self.find_cost(answer, exact)
        if not (exact or p.is_fit):  # the objective is reported, so it must keep its digits
            rounding = DBL_EPSILON * (self.cost.size + fabs(p.constant))
            if not rounding <= ROUNDING_LEVEL * fabs(self.cost.value):
                self.find_cost(answer, True)
        if self.shortcuts.scale != NULL and least_floors(
            p, self.shortcuts.scale, self.definite, answer, self.least_floors[0],
            self.least_floors[1], &self.floors,
        ):
            floors = &self.floors
        e[0] = measure(&p.c, &p.cones, &a, &self.cost, floors, strict, &near, &self.work)
        cdef bint decided = worst_of(e) < strict and (
            p.is_fit or self.definite or e.stationarity <= SUM_ROUNDING
        )
        if thorough and not decided and largest_of(answer, answer_size(p)) < INFINITY:
            self.find_floors(answer)
            e[0] = measure(
                &p.c, &p.cones, &a, &self.cost, &self.floors, INFINITY, &near, &self.work
            )
            decided = True
        if decided and worst_of(e) <= self.tol and not self.definite:
            account_for_drift(p, &self.units, &a, self.tol, e)

        f.value, f.error, f.projection = self.cost.value, worst_of(e), 0.0
        f.is_rounded, f.level, f.has_floors = False, FAILS, self.has_floors
        if not (decided and f.error <= self.tol and isfinite(f.value)):
            return FAILS
        if self.abs_tol < INFINITY:
            rounding = 4.0 * DBL_EPSILON * exact_residuals(p, answer, &self.cost, e, &self.work)
            e.duality_gap = fabs(e.duality_gap)
            residual = max(e.primal, e.dual, e.duality_gap)
        if p.is_fit:
            f.projection = bound_projection(self, answer, converged)
            if f.projection < 0.0:
                f.projection = projection
        # A slope along a flat direction can hide in the last digits.
        cdef bint may_slope = not (p.is_fit or self.definite) and e.stationarity > SUM_ROUNDING
        f.is_rounded = f.error <= ROUNDING_LEVEL and not may_slope
        if f.projection < 0.0:
            return FAILS
        if excess_of(max(f.error, f.projection), self.tol, residual, self.abs_tol) > 1.0:
            return FAILS
        cdef double growth = max(self.condition, e.spread / OFFSET) / e.local_scale
        cdef bint stable = max(f.error, DBL_EPSILON) * growth <= self.tol
        stable &= not self.loses_digits(answer)
        stable |= p.is_fit and not (self.definite or self.independent)  # only Cx is determined
        f.level = PASSES
        if f.is_rounded and (converged or stable) and e.duality_gap + rounding <= self.abs_tol:
            f.level = CONFIRMED
        return f.level

    cdef int judge_infeasible(self, double* answer, double size, bint thorough) except -1 nogil:
        """Return the `Level` on an answer's multipliers as a certificate, and normalise them.

        z_box is filled in. The first test takes x to be about `size`, and confirms only a clear
        contradiction. If `thorough`, a narrow one is weighed in the problem's units, and passes.
        """
        cdef const Data* p = &self.p
        cdef Answer claim = parts_of(p, answer)
        cdef double* sizes = self.cost.spare
        cdef double* z_box = <double*> claim.z_box
        cdef Py_ssize_t j, n = p.c.n
        cdef Level level = FAILS
        size = max(size, mean_bound(&p.c))
        for j in range(n):
            sizes[j] = size
        cdef Farkas found = measure_farkas(p, &claim, sizes, SUM_ROUNDING, z_box, &self.work)
        cdef double clear = max(CLEAR_CONTRADICTION, 10.0 * self.tol) * found.size
        if found.error <= SUM_ROUNDING and found.gain > clear and p.cones.count == 0:
            level = CONFIRMED
        for j in range(2 if thorough and level == FAILS else 0):
            sizes = <double*> equilibrate(p, &self.units, NULL, False) + count_rows(&p.c)
            # A bound takes up what is left in its column exactly, unless that is too little.
            found = measure_farkas(
                p, &claim, sizes, self.tol if j else SUM_ROUNDING, z_box, &self.work
            )
            if is_convincing(found.gain, found.size, found.error, self.tol, p.cones.count):
                if not find_unresolved(&p.cones, claim.z_cone, NULL, found.error, NULL):
                    level = PASSES
                    break
        for j in range(n, answer_size(p) if level != FAILS else n):
            answer[j] = answer[j] / found.gain + 0.0
        return level

    cdef void data_changed(self) noexcept nogil:
        self.units.scanned, self.shortcuts.slope = False, NULL

    cdef bint loses_digits(self, const double* x) noexcept nogil:
        """Say whether rounding may have moved x by `tol`: of itself, or of 1 where x is larger.

        Far from the origin, the digits that matter are the last ones.
        """
        return DBL_EPSILON * self.condition * max(largest_of(x, self.p.c.n), 1.0) > self.tol

    cdef void find_cost(self, const double* x, bint exact) noexcept nogil:
        self.cost.hessian, self.has_floors = self.shortcuts.hessian, False
        memset(&self.floors, 0, sizeof(Floors))
        if self.p.is_fit:
            fit_cost(&self.p, &self.shortcuts, x, exact, &self.cost)
        else:
            quadratic_cost(&self.p, x, exact, &self.cost)

    cdef int find_floors(self, const double* x) except -1 nogil:
        """Find the cost exactly and without shortcuts, and then the floors."""
        self.cost.hessian = NULL
        exact_cost(&self.p, x, &self.cost)
        fit_floors(&self.p, &self.units, x, &self.cost, &self.floors)
        self.has_floors = True
        return 0

    cdef void face_at(
        self, const double* answer, double least, double reach, signed char* face
    ) noexcept nogil:
        """`find_face`, for the answer whose cost was found last."""
        cdef const Floors* floors = &self.floors if self.has_floors else NULL
        find_face(&self.p, answer, &self.cost, floors, least, reach, face, &self.work)

    cdef int first_face(self, point, signed char* face) except -1:
        """Write the face to start a solve from, and say whether the point gave one."""
        room = new_vector(answer_size(&self.p))
        cdef double* answer = data(room)
        if not self.copy_point(point, answer):
            return False
        cdef Answer a = parts_of(&self.p, answer)
        cdef const Constraints* c = &self.p.c
        cdef bint has_multipliers = largest_of(a.z, c.G.rows) or largest_of(a.z_box, c.n)
        self.find_cost(answer, False)
        self.face_at(answer, 0.0, 0.0 if has_multipliers else MAY_BE_ZERO, face)
        return True

    cdef void tidy(self, double* answer) noexcept nogil:
        tidy_answer(&self.p, answer)

    cdef int copy_point(self, point, double* out) except -1:
        """Write a `Point` as one array, and say whether it is finite."""
        cdef const Constraints* c = &self.p.c
        cdef Answer a = parts_of(&self.p, out)
        copy_part(point.x, c.n, a.x)
        copy_part(point.z, c.G.rows, a.z)
        copy_part(point.y, c.A.rows, a.y)
        copy_part(point.z_box, c.n, a.z_box)
        copy_part(point.z_cone, self.p.cones.M.rows, a.z_cone)
        return largest_of(out, answer_size(&self.p)) < INFINITY

    # What follows is the same for Python.

    def assess(self, point, double projection=-1.0, minimiser=None):
        answer = packed(self, point)
        other = answer if minimiser is None else packed(self, minimiser)
        cdef const double* values = data(answer)
        cdef const double* near = data(other)
        with nogil:
            self.judge(values, False, True, projection, near)
        return new_assessment(self, &self.findings, answer)

    def refutation(self, claim):
        """Return a claim as an answer that holds a certificate of infeasibility, or None."""
        answer = packed(self, claim)
        return answer if self.judge_infeasible(data(answer), 0.0, True) else None

    def contradiction(self):
        """Return a constraint that no x satisfies by itself, or -1."""
        return find_contradiction(&self.p.c, self.work.limits)

    def tidied(self, point):
        answer = packed(self, point)
        self.tidy(data(answer))
        return answer

    def face(self, point, double least, double reach, bint with_floors):
        answer, face = packed(self, point), new_signs(face_size(&self.p))
        if with_floors:
            self.find_floors(data(answer))
        else:
            self.find_cost(data(answer), False)
        self.face_at(data(answer), least, reach, view_signs(face, len(face)))
        return face

    def first_face_of(self, point):
        face = new_signs(face_size(&self.p))
        return face if self.first_face(point, view_signs(face, len(face))) else None

    def floors_at(self, x):
        """Return those of the constraints, and of the gradient."""
        self.find_floors(view_vector(x, self.p.c.n))
        cdef Py_ssize_t count = count_constraints(&self.p.c)
        return vector_of(self.floors.G, count), vector_of(self.floors.gradient, self.p.c.n)

    def equilibrate(self, bint with_cost):
        """Return the units of the constraints, the cones and the cost."""
        return vector_of(equilibrate(&self.p, &self.units, NULL, with_cost), count_units(&self.p))

    def exact_gap(self, point):
        """Return the signed duality gap, summed in twice the precision."""
        cdef Errors errors
        answer = packed(self, point)
        self.find_cost(data(answer), True)
        exact_residuals(&self.p, data(answer), &self.cost, &errors, &self.work)
        return errors.duality_gap


cdef int copy_part(part, Py_ssize_t length, const double* out) except -1:
    memcpy(<double*> out, view_vector(part, length), length * sizeof(double))
    return 0


cdef cnp.ndarray packed(Judge judge, point):
    answer = new_vector(answer_size(&judge.p))
    judge.copy_point(point, data(answer))
    return answer
