"""Rotated cones, ‖w‖² <= uv, in which a twin row repeats the head but for signs and a constant.

With u = head + sign twin and v = head − sign twin, each entry of the two rows belongs to u or to v.
A cone's gain divides u and multiplies v. That leaves the set unchanged, and can balance the two.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, exp2, fabs, log2, rint, sqrt


cdef int twin_sign(const Cones* cones, int head, int row, bint has_others) noexcept nogil:
    """Return the sign that makes a row the twin, with v the constant if a side is. 0 means none.

    A constant v of 0 leaves the cone no interior, which matters only if it `has_others` rows.
    """
    cdef const Matrix* M = &cones.M
    cdef int k, first = first_of(M, head), other = first_of(M, row), same = 0, opposite = 0
    cdef double in_head, in_row
    if last_of(M, row) - other != last_of(M, head) - first:
        return 0
    for k in range(last_of(M, head) - first):
        in_head, in_row = value_of(M, head, first + k), value_of(M, row, other + k)
        if fabs(in_head) != fabs(in_row) or column_of(M, first + k) != column_of(M, other + k):
            return 0
        same, opposite = same + (in_head == in_row != 0.0), opposite + (in_head != in_row)
    if same and opposite:
        return 1
    cdef double offset = cones.offset[row]
    cdef int sign = 1 if same else -1 if opposite else (offset > 0.0) - (offset < 0.0)
    cdef double v = cones.offset[head] - sign * offset
    return sign if v > 0.0 or (v == 0.0 and (same or opposite) and has_others) else 0


cdef double peak_of_smaller_side(const Cones* cones, int head, int row) noexcept nogil:
    """Return the lesser of the largest entries of u and of v, or inf unless both have one.

    A gain may put them any distance apart, so neither is rounding beside the other.
    """
    cdef const Matrix* M = &cones.M
    cdef double[2] peaks = [0.0, 0.0]
    cdef double in_head
    cdef int k, side, first = first_of(M, head)
    for k in range(last_of(M, head) - first if twin_sign(cones, head, row, True) else 0):
        in_head = value_of(M, head, first + k)
        side = in_head != value_of(M, row, first_of(M, row) + k)
        peaks[side] = max(peaks[side], fabs(in_head))
    return min(peaks[0], peaks[1]) or INFINITY


@cython.final
@cython.auto_pickle(False)
cdef class RotatedCones:
    """A problem's rotated cones. `twins` has each twin's row. Other cones have -1, and gain 1."""

    cdef readonly object twins, signs
    cdef readonly int count
    cdef Judge judge  # whose units have a gain for each cone

    def __cinit__(self, problem):
        self.judge = Judge.__new__(Judge, problem, 1.0, INFINITY)
        cdef Cones* cones = &self.judge.p.cones
        self.twins, self.signs = new_integers(cones.count), new_integers(cones.count)
        cdef int* twin = integers(self.twins)
        cdef int i, k, sign, head = 0
        for k in range(cones.count):
            twin[k] = -1
            for i in range(head + 1, head + cones.sizes[k]):
                if twin[k] < 0 or fabs(cones.offset[i]) > fabs(cones.offset[twin[k]]):
                    if (sign := twin_sign(cones, head, i, cones.sizes[k] > 2)):
                        twin[k], integers(self.signs)[k] = i, sign
            self.count, head = self.count + (twin[k] >= 0), head + cones.sizes[k]
        cones.twins, cones.signs = twin, integers(self.signs)

    def fitted_gains(self, bint with_cost):
        """Return √(u/v) of each cone, estimated from the fitted units."""
        cdef const Data* p = &self.judge.p
        cdef const double* units = equilibrate(p, &self.judge.units, NULL, with_cost)
        return vector_of(units + face_size(p), p.cones.count)

    def gains_at(self, x, gains, double notable):
        """Return the gains that balance u and v at x, or None if none changes `notable`-fold.

        A side below its floor may well be 0. Where the whole cost is below its floor, the floors of
        the sides shrink with it.
        """
        cdef const Cones* cones = &self.judge.p.cones
        cdef const double* point = view_vector(x, cones.M.cols)
        cdef const double* old = view_vector(gains, cones.count)
        result = new_vector(cones.count)
        cdef double* new = data(result)
        cdef const Floors* floors = &self.judge.floors
        if not choose_gains(cones, point, NULL, 0.0, old, notable, new):
            return None
        self.judge.find_floors(point)
        cdef double share = 1.0
        if largest_of(self.judge.cost.terms, cones.M.cols) > 0.0:
            share = min(max(self.judge.cost.size / floors.cost, DBL_EPSILON), 1.0)
        return result if choose_gains(cones, point, floors.x, share, old, notable, new) else None

    def balanced(self, gains):
        """Return the matrix's values and the offset, with u over its gain and v times it."""
        cdef const Cones* cones = &self.judge.p.cones
        cdef const Matrix* M = &cones.M
        cdef const double* gain = view_vector(gains, cones.count)
        values, offset = vector_of(M.values, entries_of(M)), vector_of(cones.offset, M.rows)
        cdef double* in_head
        cdef double* in_twin
        cdef double factor
        cdef int i, k, head = 0
        for k in range(cones.count):
            if gain[k] != 1.0:
                in_head = data(values) + place_of(M, head)
                in_twin = data(values) + place_of(M, cones.twins[k])
                for i in range(last_of(M, head) - first_of(M, head)):
                    factor = 1.0 / gain[k] if in_head[i] == cones.signs[k] * in_twin[i] else gain[k]
                    in_head[i], in_twin[i] = factor * in_head[i], factor * in_twin[i]
                apply_gain(cones, k, head, gain[k], False, data(offset))
            head += cones.sizes[k]
        return values, offset

    def carried(self, gains, z_cone):
        """Return multipliers after the same map, which is symmetric."""
        cdef const Cones* cones = &self.judge.p.cones
        cdef const double* gain = view_vector(gains, cones.count)
        result = vector_of(view_vector(z_cone, cones.M.rows), cones.M.rows)
        cdef int k, head = 0
        for k in range(cones.count):
            if gain[k] != 1.0:
                apply_gain(cones, k, head, gain[k], True, data(result))
            head += cones.sizes[k]
        return result

    def forced_rows(self):
        """Return a mask of the cones' rows that must be 0, as their cone lies on one ray."""
        mask = new_signs(self.judge.p.cones.M.rows)
        find_forced_rows(&self.judge.p, view_signs(mask, self.judge.p.cones.M.rows))
        return mask.view(bool)


cdef inline Py_ssize_t place_of(const Matrix* M, int i) noexcept nogil:
    return <Py_ssize_t> i * M.cols if M.starts == NULL else M.starts[i]


cdef void apply_gain(
    const Cones* cones, int k, int head, double gain, bint on_surface, double* s
) noexcept nogil:
    """With `on_surface`, recompute min(u, v) from uv = ‖w‖² where that holds to rounding."""
    cdef int i, twin = cones.twins[k], sign = cones.signs[k]
    cdef double u = s[head] + sign * s[twin], v = s[head] - sign * s[twin], squares = 0.0
    for i in range(head + 1, head + cones.sizes[k] * on_surface):
        squares += s[i] * s[i] if i != twin else 0.0
    cdef double larger = max(u, v)
    cdef double rounding = 4 * DBL_EPSILON * larger
    if on_surface and larger > 0.0 and fabs(squares / larger - min(u, v)) <= rounding:
        u, v = (larger, squares / larger) if u > v else (squares / larger, larger)
    s[head], s[twin] = 0.5 * (u / gain + v * gain), 0.5 * sign * (u / gain - v * gain)


cdef bint choose_gains(
    const Cones* cones, const double* x, const double* floors, double share, const double* old,
    double least_change, double* new,
) noexcept nogil:
    """Write powers of two, which scale exactly, and say whether any gain has changed."""
    cdef const Matrix* M = &cones.M
    cdef int i, k, side, first, head = 0
    cdef double[2] value, floor
    cdef double entry, terms, squares, gain
    cdef bint changed = False
    for k in range(cones.count):
        first, head, new[k] = head, head + cones.sizes[k], old[k]
        if cones.twins[k] < 0:
            continue
        for side in range(2):
            value[side], floor[side] = side_offset(cones, k, first, side), 0.0
        for i in range(first_of(M, first), last_of(M, first)):
            side, entry = side_of_entry(cones, k, first, i), 2.0 * value_of(M, first, i)
            value[side] += entry * x[column_of(M, i)]
            floor[side] += share * fabs(entry) * floor_at(floors, column_of(M, i))
        for side in range(2):
            value[side] = max(fabs(value[side]), floor[side])
        squares = 0.0
        for i in range(first + 1, head):
            if i != cones.twins[k]:
                row_dot(M, i, x, &terms)
                squares += (terms + fabs(cones.offset[i])) * (terms + fabs(cones.offset[i]))
        side = value[1] < value[0]  # the smaller one, which must exceed the rounding of w
        if floor[side] > 0.0:
            value[side] = max(value[side], DBL_EPSILON * squares / value[1 - side])
            value[side] = min(value[side], value[1 - side])
        gain = sqrt(value[0]) / sqrt(value[1])
        if old[k] / least_change < gain < old[k] * least_change:
            continue
        if floors == NULL or 1e-100 < gain < 1e100:
            new[k], changed = nearest_power_of_two(gain), True
    return changed


cdef inline double nearest_power_of_two(double value) noexcept nogil:
    return exp2(rint(log2(value)))
