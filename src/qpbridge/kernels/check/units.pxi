"""The units of the equilibrated problem, and the floors that the check takes from them.

The units bring the logarithms of all nonzero data nearest to 0 (Curtis and Reid). Unlike
equilibration by norms, that fit has one answer, so it follows any rescaling exactly. But a
computed zero, such as sin(π), would pull it far off. So entries at the rounding level of their
row are left out. Where such an entry is real, the others determine the units.
"""

from libc.math cimport INFINITY, exp, fabs, isfinite, log
from libc.stdlib cimport qsort
from libc.string cimport memcmp, memcpy, memset

# A bound this many times larger than its constraint's terms may only stand in for infinity. The
# weights of all such bounds in the fit sum to the reciprocal of this, so they count only where
# nothing else gives a size.
cdef double LOOSE = 1e3
# Conjugate gradients solve small and well-connected problems exactly within this many steps. Along
# long chains the units then stay near the caller's own, rather than grow exponentially.
cdef int FIT_STEPS = 100


cdef inline Py_ssize_t count_units(const Data* p) noexcept nogil:
    """Of the constraints, the cones, perhaps the cones' gains, and the cost."""
    return face_size(p) + (p.cones.count if p.cones.twins != NULL else 0) + 1


cdef int ascending(const void* left, const void* right) noexcept nogil:
    cdef double a = (<const double*> left)[0], b = (<const double*> right)[0]
    return (a > b) - (a < b)


cdef inline double size_of_bound(const Constraints* c, Py_ssize_t i) noexcept nogil:
    """The bounds of constraint k have the numbers 2k and 2k + 1."""
    return fabs(bound_of(c, i >> 1, i & 1))


cdef inline void add_row_equations(
    const Matrix* M, int i, const double* peaks, Py_ssize_t node, Py_ssize_t first_x,
    const double* vector, double* out, double* diagonal,
) noexcept nogil:
    """Each entry gives the fit one equation: |entry| unit[x] = unit[node].

    Add its logarithm to the normal equations. With `vector`, add to their off-diagonal product.
    """
    cdef Py_ssize_t j
    cdef int k
    cdef double value, total = 0.0, least = ROUNDING_LEVEL * peaks[node]
    for k in range(first_of(M, i), last_of(M, i)):
        j, value = first_x + column_of(M, k), value_of(M, i, k)
        if fabs(value) <= least * peaks[j]:
            continue
        if vector != NULL:
            out[j] -= vector[node]
            total -= vector[j]
        else:
            value = log(fabs(value))
            out[j] -= value
            total += value
            diagonal[j] += 1.0
            diagonal[node] += 1.0
    out[node] += total


cdef void add_side_equations(
    const Data* p, int k, int head, const double* vector, double* out, double* diagonal
) noexcept nogil:
    """The same for a rotated cone. The units of u and v are its own, times and over its gain."""
    cdef const Cones* cones = &p.cones
    cdef const Matrix* M = &cones.M
    cdef Py_ssize_t j, node = count_constraints(&p.c) + k, gain = face_size(p) + k
    cdef int i, side, last = last_of(M, head)
    cdef double value
    for i in range(first_of(M, head), last + 2):  # the entries, and then the two constants
        if i < last:
            j, side = count_rows(&p.c) + column_of(M, i), side_of_entry(cones, k, head, i)
            value = 2.0 * value_of(M, head, i)
        else:
            j, side, value = -1, i - last, side_offset(cones, k, head, i - last)
        if value == 0.0:
            continue
        side = 1 - 2 * side
        if vector != NULL:
            value = vector[j] if j >= 0 else 0.0
            out[node] += side * vector[gain] - value
            out[gain] += side * (vector[node] - value)
            value = vector[node] + side * vector[gain]
        else:
            value = log(fabs(value))
            out[node], out[gain] = out[node] + value, out[gain] + side * value
            diagonal[node], diagonal[gain] = diagonal[node] + 1.0, diagonal[gain] + 1.0
        if j >= 0:
            out[j] -= value
            if vector == NULL:
                diagonal[j] += 1.0


cdef void add_equations(
    const Data* p, const Units* u, bint with_cost, const double* vector, double* out,
    double* diagonal,
) noexcept nogil:
    cdef const Constraints* c = &p.c
    cdef const Matrix* M
    cdef int i, k, row = 0, twin, power, rows = count_rows(c)
    cdef Py_ssize_t j, last = count_units(p) - 1
    cdef double value, weight
    for k in range(rows):
        if isfinite(bound_of(c, k, -1.0)) or isfinite(bound_of(c, k, 1.0)):
            i = k
            M = locate(c, &i)
            add_row_equations(M, i, u.peaks, k, rows, vector, out, diagonal)
    for k in range(p.cones.count):
        j, twin = count_constraints(c) + k, -1 if p.cones.twins == NULL else p.cones.twins[k]
        if twin >= 0:
            add_side_equations(p, k, row, vector, out, diagonal)
        value = 0.0
        for i in range(row + (twin >= 0), row + p.cones.sizes[k] if vector == NULL else 0):
            value = max(value, ROUNDING_LEVEL * fabs(p.cones.offset[i]) * (i != twin))
        for i in range(row + (twin >= 0), row + p.cones.sizes[k]):
            if i != twin:
                add_row_equations(&p.cones.M, i, u.peaks, j, rows, vector, out, diagonal)
                if vector == NULL and fabs(p.cones.offset[i]) > value:
                    weight = u.weights[2 * count_constraints(c) + k]
                    out[j] += weight * log(fabs(p.cones.offset[i]))
                    diagonal[j] += weight
        row += p.cones.sizes[k]
    for i in range(c.n if with_cost else 0):
        for power in range(1, 3):  # |slope| x and curvature x² are each a cost
            j, value = rows + i, u.slope[i] if power == 1 else u.curvature[i]
            if not u.costs[i] & power:
                continue
            if vector != NULL:
                out[j] -= power * vector[last]
                out[last] -= power * vector[j]
            else:
                out[j] -= power * log(fabs(value))
                out[last] += log(fabs(value))
                diagonal[j] += power * power
                diagonal[last] += 1.0


cdef const double* fit_units(const Data* p, Units* u, bint with_cost) noexcept nogil:
    """Return the units for the weights in `u`, by preconditioned conjugate gradients."""
    cdef Py_ssize_t i, size = count_units(p), bounds = 2 * <Py_ssize_t> count_constraints(&p.c)
    cdef Fitted* fit = &u.fits[with_cost]
    cdef size_t weights = (bounds + p.cones.count) * sizeof(double)
    if fit.valid and memcmp(fit.weights, u.weights, weights) == 0:
        return fit.units
    memcpy(fit.weights, u.weights, weights)
    cdef double* logs = <double*> memset(fit.units, 0, size * sizeof(double))
    cdef double* diagonal = <double*> memset(u.work[0], 0, size * sizeof(double))
    cdef double* residual = <double*> memset(u.work[1], 0, size * sizeof(double))
    cdef double* direction = <double*> memset(u.work[2], 0, size * sizeof(double))
    cdef double* product = u.work[3]
    cdef double rho = 0.0, previous, step
    cdef int k
    add_equations(p, u, with_cost, NULL, residual, diagonal)
    for i in range(bounds):
        if u.weights[i] > 0.0:
            diagonal[i >> 1] += u.weights[i]
            residual[i >> 1] += u.weights[i] * log(size_of_bound(&p.c, i))
    for k in range(FIT_STEPS):
        previous, rho = rho, 0.0
        for i in range(size):
            product[i] = reciprocal(diagonal[i]) * residual[i]
            rho += residual[i] * product[i]
        if not rho > 1e-6:  # the units are accurate to about its square root
            break
        step = rho / previous if k else 0.0
        for i in range(size):
            direction[i] = product[i] + step * direction[i]
            product[i] = diagonal[i] * direction[i]
        add_equations(p, u, with_cost, direction, product, NULL)
        step = rho / linear.dot(direction, product, size)
        linear.add_scaled(step, direction, logs, size)
        linear.add_scaled(-step, product, residual, size)
    for i in range(size):
        logs[i] = exp(min(max(logs[i], -700.0), 700.0))
    fit.valid = True
    return fit.units


cdef int allocate_units(const Data* p, Units* u) except -1 nogil:
    cdef Workspace* space = &u.space
    cdef size_t k, size = count_units(p), count = count_constraints(&p.c)
    u.anchors, u.weights = take_doubles(space, count), take_doubles(space, count + face_size(p))
    u.real, u.costs = <char*> take_bytes(space, 2 * count), <char*> take_bytes(space, p.c.n)
    u.peaks = take_doubles(space, face_size(p))
    for k in range(2):
        u.fits[k].weights = take_doubles(space, count + face_size(p))
        u.fits[k].units = take_doubles(space, size)
    for k in range(4):
        u.work[k] = take_doubles(space, size)
    u.floors, u.gradient_floors = take_doubles(space, face_size(p)), take_doubles(space, p.c.n)
    u.curvature = take_doubles(space, p.c.n)
    u.slope = take_doubles(space, p.c.n)  # last, since it marks the allocation as complete
    return 0


cdef void scan_entries(const Data* p, Units* u) noexcept nogil:
    """Find the `peaks` that entries are compared with, and the `costs` that are not negligible.

    A variable with neither a cost nor a bound has only its entries to give it a unit. So they are
    compared with each other, each as a share of its row's largest.
    """
    cdef const Constraints* c = &p.c
    cdef const Matrix* M
    cdef int i, j, k, row = 0, rows = count_rows(c), count = count_constraints(c)
    cdef double* columns = <double*> memset(u.peaks + rows, 0, c.n * sizeof(double))
    cdef double* ones = u.work[0]
    cdef double slope = ROUNDING_LEVEL * largest_of(u.slope, c.n)
    cdef double curvature = ROUNDING_LEVEL * ROUNDING_LEVEL * largest_of(u.curvature, c.n)
    for j in range(c.n):
        ones[j] = 1.0
    for k in range(rows):
        i = k
        M = locate(c, &i)
        u.peaks[k] = row_peak(M, i, ones)
        row_raise(M, i, reciprocal(u.peaks[k]), columns)
    for k in range(p.cones.count):
        u.peaks[count + k] = 0.0
        for i in range(row, row + p.cones.sizes[k]):
            u.peaks[count + k] = max(u.peaks[count + k], row_peak(&p.cones.M, i, ones))
        for i in range(row + 1, row + p.cones.sizes[k]):
            u.peaks[count + k] = min(u.peaks[count + k], peak_of_smaller_side(&p.cones, row, i))
        for i in range(row, row + p.cones.sizes[k]):
            row_raise(&p.cones.M, i, reciprocal(u.peaks[count + k]), columns)
        row += p.cones.sizes[k]
    for j in range(c.n):
        u.costs[j] = (fabs(u.slope[j]) > slope) + 2 * (fabs(u.curvature[j]) > curvature)
        if u.costs[j] or u.real[2 * (rows + j)] or u.real[2 * (rows + j) + 1]:
            columns[j] = 1.0
        elif columns[j] <= ROUNDING_LEVEL:
            u.costs[j] = (u.slope[j] != 0.0) + 2 * (u.curvature[j] != 0.0)
        columns[j] = min(columns[j], 1.0)


cdef void weigh_cones(const Data* p, Units* u, const double* x) noexcept nogil:
    """The offset of a cone that is far from binding at x gets the weight of a loose bound."""
    cdef const Cones* cones = &p.cones
    cdef int i, k, first = 0
    cdef double size, terms
    cdef bint loose
    for k in range(cones.count):
        loose, size = x != NULL and has_origin_inside(cones, k, first), 0.0
        for i in range(first, first + cones.sizes[k] if loose else 0):
            row_dot(&cones.M, i, x, &terms)
            size += terms
        loose &= ROUNDING_LEVEL * cones.offset[first] > size > 0.0
        u.weights[2 * count_constraints(&p.c) + k] = 1.0 / (LOOSE * cones.count) if loose else 1.0
        first += cones.sizes[k]


cdef int scan_bounds(const Data* p, Units* u) except -1 nogil:
    """Find the bounds that give a scale: those that are not zero, rounding error or infinite."""
    cdef const Constraints* c = &p.c
    cdef Py_ssize_t i, real = 0, large = 0, count = count_constraints(c)
    cdef const double* units
    cdef double* sizes
    cdef double typical
    if u.scanned:
        return 0
    if u.slope == NULL:
        allocate_units(p, u)
    u.fits[0].valid = u.fits[1].valid = False
    diagonal_model(p, u.curvature, u.slope)
    for i in range(2 * count):
        u.real[i] = <bint> (0.0 < size_of_bound(c, i) < INFINITY and not is_zero_row(c, i >> 1))
        real += <int> u.real[i]
        large += u.real[i] != 0 and size_of_bound(c, i) >= SMALL_BOUND
    scan_entries(p, u)
    weigh_cones(p, u, NULL)
    if 0 < large < real:  # compare the bounds in units fitted to the matrices alone
        for i in range(2 * count):
            u.weights[i] = u.real[i] / (LOOSE * real)
        units, large, sizes = fit_units(p, u, True), 0, u.weights
        for i in range(2 * count):
            if u.real[i] and size_of_bound(c, i) >= SMALL_BOUND:
                sizes[large], large = size_of_bound(c, i) / units[i >> 1], large + 1
        qsort(sizes, large, sizeof(double), ascending)
        # The upper quartile, since many bounds are themselves differences, as in a Newton step.
        typical = sizes[(3 * large - 2) // 4]
        for i in range(2 * count):
            if size_of_bound(c, i) < min(SMALL_BOUND, ROUNDING_LEVEL * typical * units[i >> 1]):
                u.real[i] = False
    for i in range(count):
        u.anchors[i] = min(
            size_of_bound(c, 2 * i) if u.real[2 * i] else INFINITY,
            size_of_bound(c, 2 * i + 1) if u.real[2 * i + 1] else INFINITY,
        )
    u.scanned = True
    return 0


cdef const double* equilibrate(
    const Data* p, Units* u, const double* x, bint with_cost
) except NULL nogil:
    """Bounds that are loose at `x` get little weight. Without x, all that the origin satisfies."""
    cdef const Constraints* c = &p.c
    cdef Py_ssize_t i, loose = 0, count = count_constraints(c)
    cdef double terms = 0.0
    cdef int k, side
    scan_bounds(p, u)
    for k in range(count):
        if x != NULL and u.anchors[k] < INFINITY:
            value_at(c, k, x, &terms)
        for side in range(2):
            i = 2 * <Py_ssize_t> k + side
            u.weights[i] = u.real[i]
            if u.real[i] and (2 * side - 1) * bound_of(c, k, side) > LOOSE * terms:
                if not is_equality(c, k):
                    u.weights[i], loose = -1.0, loose + 1
    for i in range(2 * count):
        if u.weights[i] < 0.0:
            u.weights[i] = 1.0 / (LOOSE * loose)
    weigh_cones(p, u, x)
    return fit_units(p, u, with_cost)


cdef int fit_floors(
    const Data* p, Units* u, const double* x, const Cost* cost, Floors* out
) except -1 nogil:
    """Take the units, lowered wherever the data gives a variable a smaller size of its own.

    So a unit inflated by one huge entry cannot hide an error in an equation that has its own scale.
    """
    cdef const Constraints* c = &p.c
    cdef const double* units = equilibrate(p, u, x, True)
    cdef int i, j, k, row = 0, rows = count_rows(c), count = count_constraints(c)
    cdef double terms, own, total = 0.0, unit_of_cost = units[count_units(p) - 1]
    cdef double* floors = u.floors
    cdef double* of_x = floors + rows
    cdef double* gradient = u.gradient_floors
    cdef double* inverse_cap = <double*> memset(u.work[0], 0, c.n * sizeof(double))
    cdef const Matrix* M
    # A variable's floor must not dominate any row whose bound gives a scale.
    for k in range(rows):
        if u.anchors[k] < INFINITY:
            i = k
            M = locate(c, &i)
            row_dot(M, i, x, &terms)
            row_raise(M, i, 1.0 / (terms + u.anchors[k]), inverse_cap)
    for j in range(c.n):
        gradient[j] = unit_of_cost / units[rows + j]
        if fabs(u.slope[j]) > ROUNDING_LEVEL * gradient[j]:
            inverse_cap[j] = max(inverse_cap[j], fabs(u.curvature[j]) * reciprocal(cost.terms[j]))
        of_x[j] = min(units[rows + j], fabs(x[j]) + u.anchors[rows + j], 1.0 / inverse_cap[j])
        own = fabs(u.curvature[j]) * of_x[j] + fabs(u.slope[j])
        if own > ROUNDING_LEVEL * gradient[j]:
            gradient[j] = min(own, gradient[j])
        total += gradient[j] * of_x[j]
    for k in range(rows):
        value_at(c, k, of_x, &terms)
        floors[k] = min(units[k], terms)
    for k in range(p.cones.count):
        own = 0.0
        for i in range(row, row + p.cones.sizes[k]):
            row_dot(&p.cones.M, i, of_x, &terms)
            own += terms
        floors[count + k], row = min(units[count + k], own), row + p.cones.sizes[k]
    out[0] = Floors(
        floors, floors + c.G.rows, of_x, floors + count, gradient, min(unit_of_cost, total), True,
        u.real,
    )
    return 0


cdef bint least_floors(
    const Data* p, const double* scale, bint definite, const double* answer, double* floors,
    double* gradient, Floors* out,
) noexcept nogil:
    """Make floors from a solver's own units, without a fit. Say whether there are any.

    States that decay along a horizon end in equations whose terms all vanish. These floors are
    enough for that: far below the answer, and below all data that is not taken for rounding error.
    """
    cdef const Constraints* c = &p.c
    cdef int j, k, n = c.n, rows = count_rows(c), count = count_constraints(c)
    cdef double size = 0.0, extent = 0.0, floor = INFINITY, datum
    for j in range(n):
        extent = max(extent, fabs(answer[j]) / scale[j])
    for k in range(count):
        size = max(size, fabs(answer[n + k]) / scale[n + k])
        for j in range(2):
            datum = fabs(bound_of(c, k, j))
            floor = min(floor, datum * scale[n + k] if datum >= SMALL_BOUND else floor)
    for j in range(p.objective.rows):
        if fabs(p.vector[j]) >= SMALL_BOUND:
            floor = min(floor, fabs(p.vector[j]) * scale[n + count + j if p.is_fit else j])
    floor = min(floor, 100.0 * ROUNDING_LEVEL * max(size, extent))
    for k in range(rows):
        floors[k] = floor / scale[n + k]
    for j in range(n):
        # Bounds hold exactly, so a size for x only caps the allowance for multipliers that cancel.
        floors[rows + j] = (extent + floor) * scale[j]
        # Along a flat direction even the smallest slope matters, so it gets no floor.
        gradient[j] = floor / scale[j] * (definite or p.is_fit or p.vector[j] == 0.0)
    out[0] = Floors(
        floors, floors + c.G.rows, floors + rows, NULL, gradient, floor * floor, False, NULL
    )
    return floor > 0.0
