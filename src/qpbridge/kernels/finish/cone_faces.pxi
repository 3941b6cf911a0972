"""Active cones, to second order. Write s = (c'x + e, Fx + g) = (t, u).

On the surface ‖u‖ − t = 0 is one row of N. Along it the curvature is ‖Ws‖², which is τ/‖u‖ times
the square of the part of u orthogonal to û. At the apex every row of s vanishes.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport ceil, fabs, hypot, log2, sqrt

# The radius counts for at least this share of the terms of s.
cdef double NEAR_APEX = 1e-10
# The direction is taken from z where s is this many times as far from the surface as z, by angle.
cdef double PREFER_DUAL = 100.0


@cython.final
@cython.auto_pickle(False)
@cython.internal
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
        cdef int j, k, row_start = integers(self.starts)[self.rows]
        cdef double entry
        for k in range(first_of(M, i), last_of(M, i)):
            j, entry = column_of(M, k), value_of(M, i, k)
            if entry != 0.0:
                if place[j] <= row_start:
                    column[self.filled], self.filled = j, self.filled + 1
                    place[j] = self.filled
                value[place[j] - 1] += weight * entry

    cdef void copy(self, const Matrix* M, int i, const double* units) noexcept:
        """Add a row. With the variables' `units`, leave out what is at its rounding level."""
        cdef double least = 0.0 if units == NULL else ROUNDING_LEVEL * row_peak(M, i, units)
        cdef int k
        for k in range(first_of(M, i), last_of(M, i)):
            if fabs(value_of(M, i, k)) * (1.0 if units == NULL else units[column_of(M, k)]) > least:
                self.put(column_of(M, k), value_of(M, i, k))
        self.end_row()

    cdef void put(self, int j, double value) noexcept:
        """Add an entry in a column that the row does not have yet."""
        data(self.values)[self.filled], integers(self.columns)[self.filled] = value, j
        self.filled += 1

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
    cdef double terms, size = 0.0, norm = 0.0, z_norm = 0.0
    cdef int i
    for i in range(first, last):
        row_dot(&k.M, i, x, &terms)
        out[i] = -exact_row_dot(&k.M, i, x, k.offset[i])
        size += terms + fabs(k.offset[i])
        if i > first:
            norm, z_norm = norm + out[i] * out[i], z_norm + z[i] * z[i]
    norm, z_norm = sqrt(norm), sqrt(z_norm)
    cdef double gap = fabs(norm + out[first]) + DBL_EPSILON * size
    cdef bint by_z = z[first] > 0.0 and PREFER_DUAL * fabs(z[first] - z_norm) * norm <= gap * z_norm
    for i in range(first + 1, last):
        out[i] = (z[i] / z_norm if z_norm else 0.0) if by_z else (out[i] / norm if norm else 0.0)
    out[first] = 1.0
    return max(norm, NEAR_APEX * size) if by_z and z_norm else norm


cdef inline double root_of_curvature(double multiplier, double radius) noexcept nogil:
    return sqrt(max(multiplier, 0.0) / radius) if radius > 1e-300 else 0.0


cdef int levels_of(const Matrix* M, int first, int last) noexcept:
    """Return the depth of the tree in `add_tree`, or 0 where u − ût gives WM fewer entries.

    That difference repeats all of c in each row. A tree repeats each row of F once a level.
    """
    cdef double entries = 0.0, levels = ceil(log2(max(last - first - 1, 2)))
    cdef int i
    for i in range(first + 1, last):
        entries += row_count(M, i)
    return <int> levels * (levels * entries < row_count(M, first) * (last - first - 1.0))


cdef void add_tree(
    Builder W, int first, int last, double weight, double* length, double* v
) noexcept:
    """Add an orthonormal basis of the complement of `length`, by a tree of Givens rotations.

    Each rotation merges two blocks. `length` gets each block's norm, and `v` its direction.
    """
    cdef int i, left, right, span = 1
    cdef double radius, cosine, sine
    for i in range(first, last):
        v[i] = 1.0
    while span < last - first:
        left = first
        while left + span < last:
            right = left + span
            radius = hypot(length[left], length[right])
            cosine, sine = (length[left] / radius, length[right] / radius) if radius else (1.0, 0.0)
            for i in range(left, min(right + span, last)):
                W.put(i, weight * v[i] * (-sine if i < right else cosine))
                v[i] *= cosine if i < right else sine
            W.end_row()
            length[left], left = radius, right + span
        span *= 2
    W.end_row()  # an empty one, so that there is a row for each of u


cdef object linearise(
    const Cones* k, const Matrix* pattern, const signed char* contact, const double* x,
    const double* z, Equations* out, double* guesses,
):
    """Write W, B, d, N and t, and the multipliers of the rows of N. Return what owns those arrays.

    W is chosen to keep its product with a matrix of this `pattern` sparse.
    """
    cdef int i, c, first, last = 0, rows = k.M.rows
    cdef Py_ssize_t entries = 0, capacity = 0
    for c in range(k.count):
        first, last = last, last + k.sizes[c]
        if contact[c] == SURFACE:
            capacity += <Py_ssize_t> k.sizes[c] * max(levels_of(pattern, first, last), 2)
        for i in range(first, last):
            entries += row_count(&k.M, i)
    cdef Builder W = Builder(rows, capacity, rows), N = Builder(rows, entries, k.M.cols)
    vectors = new_vector(rows), new_vector(rows), new_vector(rows), new_vector(rows)
    cdef double* normal = data(vectors[0])
    cdef double* t = data(vectors[1])
    cdef double* d = data(vectors[2])
    cdef double* t_low = data(vectors[3])
    cdef double weight, margin
    cdef Matrix made
    last = 0
    for c in range(k.count):
        first, last = last, last + k.sizes[c]
        if contact[c] == SURFACE:
            weight = root_of_curvature(z[first], direction(k, first, last, x, z, normal))
            guesses[N.rows], margin = max(z[first], 0.0), 0.0
            for i in range(first, last):
                N.add(&k.M, i, -normal[i])
                margin += normal[i] * exact_row_dot(&k.M, i, x, k.offset[i])
            N.end_row()
            # The rounded row must have the cone's own margin at x, however far out that is.
            made, i = N.view(), N.rows - 1
            t[i] = exact_row_dot(&made, i, x, margin)
            t_low[i] = exact_row_dot(&made, i, x, -t[i]) + margin
            if levels_of(pattern, first, last):
                add_tree(W, first + 1, last, weight, normal, d)
                continue
            for i in range(first + 1, last):
                W.put(i, weight)
                W.put(first, weight * normal[i])
                W.end_row()
        elif contact[c] == APEX:
            for i in range(first, last):
                N.add(&k.M, i, -1.0)
                t[N.rows], guesses[N.rows] = k.offset[i], z[i]
                N.end_row()
    out.W, out.N, out.d, out.t, entries = W.view(), N.view(), d, t, 0
    out.t_low = t_low
    for i in range(W.filled):
        entries += row_count(&k.M, out.W.columns[i])
    cdef Builder B = Builder(W.rows, entries, k.M.cols)
    for c in range(W.rows):
        d[c] = -row_dot(&out.W, c, k.offset, &weight)
        for i in range(out.W.starts[c], out.W.starts[c + 1]):
            B.add(&k.M, out.W.columns[i], out.W.values[i])
        B.end_row()
    out.B = B.view()
    return W, B, N, vectors


cdef double cone_multipliers(
    const Cones* k, const Matrix* W, const signed char* contact, const Answer* start,
    const double* solved, const double* r, double* z,
) noexcept nogil:
    """Write z_cone, given the multipliers of the rows of N and r, for cones linearised at `start`.

    It makes stationarity exact, and leaves errors of second order in the step. Return their
    measure: the square of the largest angle by which the step turned a cone's s.
    """
    cdef int i, c, first, last = 0, row = 0
    cdef double radius, weight, squares, squared_angle = 0.0
    for c in range(k.count):
        first, last = last, last + k.sizes[c]
        if contact[c] == SURFACE:
            radius = direction(k, first, last, start.x, start.z_cone, z)
            weight, squares = root_of_curvature(start.z_cone[first], radius), 0.0
            for i in range(first, last):
                z[i] *= solved[0]
            for i in range(first + 1, last):
                row_add(W, row, -r[row], z)
                squares, row = squares + r[row] * r[row], row + 1
            if weight * radius > 0.0:
                squared_angle = max(squared_angle, squares / (weight * radius) ** 2)
            solved += 1
        else:
            for i in range(first, last):
                z[i] = solved[0] if contact[c] == APEX else 0.0
                solved += contact[c] == APEX
    return squared_angle


def second_order(cones, contacts, point, matrix):
    """Return the arrays of B and of N, where they are to act on the cones with this `matrix`."""
    cdef Cones k
    cdef Equations e
    cdef Matrix pattern
    view_cones(cones, &k)
    view_matrix(matrix, &pattern)
    if pattern.rows != k.M.rows:
        raise TypeError("the matrix must have the rows of the cones")
    guesses = new_vector(k.M.rows)
    owners = linearise(
        &k, &pattern, view_signs(contacts, k.count), view_vector(point.x, k.M.cols),
        view_vector(point.z_cone, k.M.rows), &e, data(guesses),
    )
    return arrays_of(&e.B), arrays_of(&e.N)
