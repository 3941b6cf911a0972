"""Active cones, to second order. Write s = (c'x + e, Fx + g) = (t, u).

On the surface ‖u‖ − t = 0 is one row of N, with the curvature τ/‖u‖ B'B along it, B = F − ûc'. At
the apex every row of s vanishes.
"""

from libc.math cimport fabs, sqrt

# Closer to the apex than this share of its terms, s has no direction of its own.
cdef double NEAR_APEX = 1e-10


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
    """Write (1, −û), and return ‖u‖. Where s has only just left the apex, z tells which way."""
    cdef double terms, size = 0.0, norm = 0.0, other = 0.0
    cdef int i
    for i in range(first, last):
        out[i] = -row_dot(&k.M, i, x, &terms) - k.offset[i]
        size += terms + fabs(k.offset[i])
        if i > first:
            norm += out[i] * out[i]
            other += z[i] * z[i] if z != NULL else 0.0
    norm, other = sqrt(norm), sqrt(other)
    cdef bint near = z != NULL and norm < NEAR_APEX * size
    for i in range(first + 1, last):
        out[i] = (z[i] / other if other else 0.0) if near else (out[i] / norm if norm else 0.0)
    out[first] = 1.0
    return (NEAR_APEX * size if other else 0.0) if near else norm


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
    vectors = new_vector(2 * <Py_ssize_t> k.M.rows)
    cdef double* normal = data(vectors)
    cdef double* t = normal + k.M.rows
    cdef double norm, weight
    last = 0
    for c in range(k.count):
        first, last = last, last + k.sizes[c]
        if contact[c] == SURFACE:
            norm = direction(k, first, last, x, z, normal)
            guesses[N.rows] = max(z[first], 0.0)
            weight = sqrt(max(z[first], 0.0) / norm) if norm > 1e-300 else 0.0
            for i in range(first, last):
                N.add(&k.M, i, -normal[i])
                t[N.rows] += normal[i] * k.offset[i]
                if i > first:
                    B.add(&k.M, i, weight)
                    B.add(&k.M, first, weight * normal[i])
                    B.end_row()
            N.end_row()
        elif contact[c] == APEX:
            for i in range(first, last):
                N.add(&k.M, i, -1.0)
                t[N.rows], guesses[N.rows] = k.offset[i], z[i]
                N.end_row()
    out.B, out.N, out.d, out.t = B.view(), N.view(), normal, t
    multiply(&out.B, x, normal)
    return B, N, vectors


cdef void cone_multipliers(
    const Cones* k, const signed char* contact, const double* weight, const double* x, double* z
) noexcept nogil:
    """Write z_cone at x, given the multipliers of the rows of N."""
    cdef int i, c, first, last = 0
    for c in range(k.count):
        first, last = last, last + k.sizes[c]
        if contact[c] == SURFACE:
            direction(k, first, last, x, NULL, z)
            for i in range(first, last):
                z[i] *= weight[0]
            weight += 1
        else:
            for i in range(first, last):
                z[i] = weight[0] if contact[c] == APEX else 0.0
                weight += contact[c] == APEX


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
