"""Active cones, to second order. Write s = (c'x + e, Fx + g) = (t, u).

On the surface ‖u‖ − t = 0 is one row of N, with the curvature τ/‖u‖ B'B along it, B = F − ûc'. At
the apex every row of s vanishes.
"""

from libc.math cimport fabs, sqrt

from qpbridge.kernels.activity cimport APEX, SURFACE
from qpbridge.kernels.answer cimport Cones, view_cones
from qpbridge.kernels.views cimport (
    Matrix, column_of, data, first_of, integers, last_of, new_integers, new_vector, row_count,
    row_dot, value_of, view_integers, view_vector,
)

# Closer to the apex than this share of its terms, s has no direction of its own.
cdef double NEAR_APEX = 1e-10


cdef class Builder:
    """A sparse matrix whose rows are sums of another's. Their columns come out unsorted."""

    cdef object values, columns, starts, places
    cdef int rows, filled

    def __cinit__(self, int rows, Py_ssize_t entries, int width):
        self.values, self.columns = new_vector(entries), new_integers(entries)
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

    cdef tuple arrays(self):
        return self.values[: self.filled], self.columns[: self.filled], self.starts[: self.rows + 1]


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


def second_order(cones, contacts, point):
    """Return the arrays of B and N, the right side of N, and the multipliers of its rows."""
    cdef Cones k
    view_cones(cones, &k)
    cdef const int* contact = view_integers(contacts, k.count)
    cdef const double* x = view_vector(point.x, k.M.cols)
    cdef const double* z = view_vector(point.z_cone, k.M.rows)
    cdef int i, c, first, last = 0
    cdef Py_ssize_t entries = 0, spread = 0
    for c in range(k.count):
        first, last = last, last + k.sizes[c]
        spread += <Py_ssize_t> row_count(&k.M, first) * k.sizes[c] * (contact[c] == SURFACE)
        for i in range(first, last):
            entries += row_count(&k.M, i)
    cdef Builder B = Builder(k.M.rows, entries + spread, k.M.cols)
    cdef Builder N = Builder(k.M.rows, entries, k.M.cols)
    normals, right, guesses = new_vector(k.M.rows), new_vector(k.M.rows), new_vector(k.M.rows)
    cdef double* normal = data(normals)
    cdef double* t = data(right)
    cdef double norm, weight
    last = 0
    for c in range(k.count):
        first, last = last, last + k.sizes[c]
        if contact[c] == SURFACE:
            norm = direction(&k, first, last, x, z, normal)
            data(guesses)[N.rows] = max(z[first], 0.0)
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
                t[N.rows], data(guesses)[N.rows] = k.offset[i], z[i]
                N.end_row()
    return B.arrays(), N.arrays(), right[: N.rows], guesses[: N.rows]


def multipliers(cones, contacts, weights, x):
    """Return z_cone at x, given the multipliers of the rows of N."""
    cdef Cones k
    view_cones(cones, &k)
    cdef const int* contact = view_integers(contacts, k.count)
    cdef const double* point = view_vector(x, k.M.cols)
    cdef int i, c, first, last = 0, count = 0
    for c in range(k.count):
        count += 1 if contact[c] == SURFACE else k.sizes[c] * (contact[c] == APEX)
    cdef const double* weight = view_vector(weights, count)
    result = new_vector(k.M.rows)
    cdef double* z = data(result)
    for c in range(k.count):
        first, last = last, last + k.sizes[c]
        if contact[c] == SURFACE:
            direction(&k, first, last, point, NULL, z)
            for i in range(first, last):
                z[i] *= weight[0]
            weight += 1
        elif contact[c] == APEX:
            for i in range(first, last):
                z[i], weight = weight[0], weight + 1
    return result
