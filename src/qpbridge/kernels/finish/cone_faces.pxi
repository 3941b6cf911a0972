"""Active cones, to second order. Write s = (c'x + e, Fx + g) = (t, u).

On the surface ‖u‖ − t = 0 is one row of N, with the curvature τ/‖u‖ B'B along it, B = F − ûc'. At
the apex every row of s vanishes.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt

# The radius counts for at least this share of the terms of s.
cdef double NEAR_APEX = 1e-10
# s has no direction of its own where it is this many times as far off the surface as z, by angle.
cdef double FARTHER = 100.0


@cython.final
@cython.auto_pickle(False)
cdef class Builder:
    """A sparse matrix whose rows are sums of another's. Their columns come out unsorted."""

    cdef object values, columns, starts, places
    cdef int rows, width, filled

    def __cinit__(self, int rows, Py_ssize_t entries, int width):
        self.values, self.columns, self.width = new_vector(entries), new_integers(entries), width
        self.starts, self.places = new_integers(rows + 1), new_integers(width)

    cdef void add(self, const Matrix* M, int i, double weight) noexcept:
        cdef double* value = data(self.values)
        cdef int* column = integers(self.columns)
        cdef int* place = integers(self.places)  # counted from 1
        cdef int j, k, begun = integers(self.starts)[self.rows]
        cdef double entry
        for k in range(first_of(M, i), last_of(M, i)):
            j, entry = column_of(M, k), value_of(M, i, k)
            if entry != 0.0:
                if place[j] <= begun:
                    column[self.filled], self.filled = j, self.filled + 1
                    place[j] = self.filled
                value[place[j] - 1] += weight * entry

    cdef void end_row(self) noexcept:
        self.rows += 1
        integers(self.starts)[self.rows] = self.filled

    cdef Matrix view(self) noexcept:
        return Matrix(
            self.rows, self.width, data(self.values), integers(self.columns), integers(self.starts)
        )


cdef double direction(
    const Cones* k, int first, int last, const double* x, const double* z, double* out
) noexcept nogil:
    """Write (1, −û), and return ‖u‖. Near the apex, z tells which way s points."""
    cdef double terms, size = 0.0, norm = 0.0, other = 0.0
    cdef int i
    for i in range(first, last):
        out[i] = -row_dot(&k.M, i, x, &terms) - k.offset[i]
        size += terms + fabs(k.offset[i])
        if i > first:
            norm, other = norm + out[i] * out[i], other + z[i] * z[i]
    norm, other = sqrt(norm), sqrt(other)
    cdef double off = fabs(norm + out[first]) + DBL_EPSILON * size
    cdef bint by_z = z[first] > 0.0 and FARTHER * fabs(z[first] - other) * norm <= off * other
    for i in range(first + 1, last):
        out[i] = (z[i] / other if other else 0.0) if by_z else (out[i] / norm if norm else 0.0)
    out[first] = 1.0
    return max(norm, NEAR_APEX * size) if by_z and other else norm


cdef inline double root_of_curvature(double multiplier, double radius) noexcept nogil:
    return sqrt(max(multiplier, 0.0) / radius) if radius > 1e-300 else 0.0


cdef object linearise(
    const Cones* k, const signed char* contact, const double* x, const double* z, Equations* out,
    double* guesses,
):
    """Write B, d, N and t, and the multipliers of the rows of N. Return what owns those arrays."""
    cdef int i, c, first, last = 0
    cdef Py_ssize_t entries = 0, spread = 0
    for c in range(k.count):
        first, last = last, last + k.sizes[c]
        spread += <Py_ssize_t> row_count(&k.M, first) * k.sizes[c] * (contact[c] == SURFACE)
        for i in range(first, last):
            entries += row_count(&k.M, i)
    cdef Builder B = Builder(k.M.rows, entries + spread, k.M.cols)
    cdef Builder N = Builder(k.M.rows, entries, k.M.cols)
    vectors = new_vector(3 * <Py_ssize_t> k.M.rows)
    cdef double* normal = data(vectors)
    cdef double* t = normal + k.M.rows
    cdef double* d = t + k.M.rows
    cdef double norm, weight
    last = 0
    for c in range(k.count):
        first, last = last, last + k.sizes[c]
        if contact[c] == SURFACE:
            norm = direction(k, first, last, x, z, normal)
            guesses[N.rows] = max(z[first], 0.0)
            weight = root_of_curvature(z[first], norm)
            for i in range(first, last):
                N.add(&k.M, i, -normal[i])
                t[N.rows] += normal[i] * k.offset[i]
                if i > first:
                    d[B.rows] = -weight * (k.offset[i] + normal[i] * k.offset[first])
                    B.add(&k.M, i, weight)
                    B.add(&k.M, first, weight * normal[i])
                    B.end_row()
            N.end_row()
        elif contact[c] == APEX:
            for i in range(first, last):
                N.add(&k.M, i, -1.0)
                t[N.rows], guesses[N.rows] = k.offset[i], z[i]
                N.end_row()
    out.B, out.N, out.d, out.t = B.view(), N.view(), d, t
    return B, N, vectors


cdef double cone_multipliers(
    const Cones* k, const signed char* contact, const Answer* start, const double* solved,
    const double* r, double* z,
) noexcept nogil:
    """Write z_cone, given the multipliers of the rows of N and r, for cones linearised at `start`.

    It makes stationarity exact, and leaves errors of second order in the step. Return their
    measure: the square of the largest angle by which the step turned a cone's s.
    """
    cdef int i, c, first, last = 0
    cdef double radius, weight, squares, turn = 0.0
    for c in range(k.count):
        first, last = last, last + k.sizes[c]
        if contact[c] == SURFACE:
            radius = direction(k, first, last, start.x, start.z_cone, z)
            weight, z[first] = root_of_curvature(start.z_cone[first], radius), solved[0]
            squares = 0.0
            for i in range(first + 1, last):
                squares += r[0] * r[0]
                z[first] -= weight * z[i] * r[0]
                z[i], r = z[i] * solved[0] - weight * r[0], r + 1
            if weight * radius > 0.0:
                turn = max(turn, squares / (weight * radius) ** 2)
            solved += 1
        else:
            for i in range(first, last):
                z[i] = solved[0] if contact[c] == APEX else 0.0
                solved += contact[c] == APEX
    return turn


def second_order(cones, contacts, point):
    """Return the arrays of B and of N."""
    cdef Cones k
    cdef Equations e
    view_cones(cones, &k)
    guesses = new_vector(k.M.rows)
    owners = linearise(
        &k, view_signs(contacts, k.count), view_vector(point.x, k.M.cols),
        view_vector(point.z_cone, k.M.rows), &e, data(guesses),
    )
    return arrays_of(&e.B), arrays_of(&e.N)
