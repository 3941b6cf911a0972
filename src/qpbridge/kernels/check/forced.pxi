"""Bound propagation, to find cones in which the rows and bounds leave no interior point."""

from libc.math cimport INFINITY, fabs, sqrt

from libc.string cimport memcpy, memset

# Each sweep goes through the rows once. They alternate in direction, and so follow whole chains.
cdef int MOST_SWEEPS = 6


cdef struct Row:
    # Entries of a matrix's row: all of them, or those that belong to one side of a rotated cone.
    const Matrix* M
    int number
    const Cones* cones
    int cone, side


cdef struct Range:
    double[2] ends  # the least and the largest value, without the terms that are infinite
    double[2] terms
    int[2] infinite


cdef inline double entry_of(const Row* row, int k) noexcept nogil:
    if row.cones == NULL:
        return value_of(row.M, row.number, k)
    cdef bint belongs = side_of_entry(row.cones, row.cone, row.number, k) == row.side
    return 2.0 * value_of(row.M, row.number, k) * belongs


cdef inline double without_rounding(double value, double terms) noexcept nogil:
    return value if beyond_rounding(fabs(value), terms) > 0.0 else 0.0


cdef Range range_of(const Row* row, const double* box) noexcept nogil:
    """`box` holds the lower and the upper bound of each variable."""
    cdef Range found
    cdef int k, end
    cdef double entry, term
    memset(&found, 0, sizeof(Range))
    for k in range(first_of(row.M, row.number), last_of(row.M, row.number)):
        entry = entry_of(row, k)
        for end in range(2 if entry != 0.0 else 0):
            term = entry * box[2 * column_of(row.M, k) + ((entry > 0.0) == end)]
            if fabs(term) < INFINITY:
                found.ends[end] += term
                found.terms[end] += fabs(term)
            else:
                found.infinite[end] += 1
    return found


cdef bint tighten_box(const Row* row, double lower, double upper, double* box) noexcept nogil:
    """Tighten the box by lower <= row <= upper. Say whether a bound has become finite, or 0."""
    cdef Range found = range_of(row, box)
    cdef int k, end, place
    cdef double entry, term, bound, rest
    cdef double[2] old
    cdef bint progress = False
    if not (
        (upper < INFINITY and found.infinite[0] < 2)
        or (lower > -INFINITY and found.infinite[1] < 2)
    ):
        return False
    for k in range(first_of(row.M, row.number), last_of(row.M, row.number)):
        entry = entry_of(row, k)
        memcpy(old, box + 2 * column_of(row.M, k), sizeof(old))
        for end in range(2 if entry != 0.0 else 0):
            place, bound = (entry > 0.0) != end, lower if end else upper
            term, rest = entry * old[1 - place], found.ends[end]
            if not fabs(bound) < INFINITY or found.infinite[end] != (fabs(term) == INFINITY):
                continue
            rest -= term if fabs(term) < INFINITY else 0.0
            bound = without_rounding(bound - rest, fabs(bound) + found.terms[end]) / entry
            if bound < old[1] if place else bound > old[0]:
                progress |= bound == 0.0 or fabs(old[place]) == INFINITY or bound == old[1 - place]
                box[2 * column_of(row.M, k) + place] = bound
    return progress


cdef double end_of(const Row* row, double offset, const double* box, int end) noexcept nogil:
    """Return the least or the largest value that a row can take, with an offset."""
    cdef Range found = range_of(row, box)
    if found.infinite[end]:
        return INFINITY if end else -INFINITY
    return without_rounding(found.ends[end] + offset, found.terms[end] + fabs(offset))


cdef bint is_stated_by_row(
    const Constraints* c, const Row* row, double offset, const int* rows_of, const int* next_row
) noexcept nogil:
    """Say whether a constraint states by itself that a row, with an offset, is at most 0."""
    cdef int i, j, k, number, count = 0, leading = -1
    cdef double factor, entry, terms
    cdef const Matrix* M
    for k in range(first_of(row.M, row.number), last_of(row.M, row.number)):
        if entry_of(row, k) != 0.0:
            count, leading = count + 1, k if leading < 0 else leading
    number = rows_of[column_of(row.M, leading)] - 1 if count > 1 else -1
    while number >= 0:
        i = number
        M = locate(c, &i)
        factor, k = 0.0, leading
        for j in range(first_of(M, i), last_of(M, i) if row_count(M, i) == count else 0):
            entry = value_of(M, i, j)
            if entry != 0.0:
                while entry_of(row, k) == 0.0:
                    k += 1
                factor = factor or entry_of(row, k) / entry
                terms = without_rounding(entry_of(row, k) - factor * entry, fabs(factor * entry))
                if terms != 0.0 or column_of(row.M, k) != column_of(M, j):
                    break
                k += 1
        else:
            entry = factor * bound_of(c, number, factor) if factor else INFINITY
            if fabs(entry) < INFINITY and not without_rounding(entry + offset, 2.0 * fabs(offset)):
                return True
        number = next_row[number] - 1
    return False


cdef void propagate(const Data* p, double* box) noexcept nogil:
    cdef const Constraints* c = &p.c
    cdef Row row
    cdef int j, k, side, sweep, head = 0
    cdef bint progress
    for j in range(c.n):
        box[2 * j], box[2 * j + 1] = c.lb[j], c.ub[j]
    for k in range(p.cones.count):
        for side in range(2 if p.cones.twins[k] >= 0 else 0):
            row = Row(&p.cones.M, head, &p.cones, k, side)
            tighten_box(&row, -side_offset(&p.cones, k, head, side), INFINITY, box)
        head += p.cones.sizes[k]
    row.cones = NULL
    for sweep in range(MOST_SWEEPS):
        progress = False
        for j in range(count_rows(c)):
            row.number = k = count_rows(c) - 1 - j if sweep % 2 else j
            row.M = locate(c, &row.number)
            progress |= tighten_box(&row, bound_of(c, k, -1.0), bound_of(c, k, 1.0), box)
        if not progress:
            break


cdef int find_forced_rows(const Data* p, signed char* forced) except -1:
    """A rotated cone has w = 0 where a side cannot be positive.

    In any other cone, if some rows alone reach the largest value of the head, the others must be 0.
    The apex needs no special case.
    """
    cdef const Cones* cones = &p.cones
    cdef const Constraints* c = &p.c
    cdef int i, j, k, side, first, last = 0
    cdef double head, least, squares
    cdef const Matrix* M
    cdef Row row
    boxes, heads, links = new_vector(2 * c.n), new_integers(c.n), new_integers(count_rows(c))
    cdef double* box = data(boxes)
    cdef int* rows_of = integers(heads)  # linked lists of rows by first column, counted from 1
    cdef int* next_row = integers(links)
    propagate(p, box)
    for k in range(count_rows(c)):
        i = k
        M = locate(c, &i)
        for j in range(first_of(M, i), last_of(M, i)):
            if value_of(M, i, j) != 0.0:
                next_row[k], rows_of[column_of(M, j)] = rows_of[column_of(M, j)], k + 1
                break
    for k in range(cones.count):
        first, last = last, last + cones.sizes[k]
        row = Row(&cones.M, first, NULL, k, 0)
        head, squares = end_of(&row, cones.offset[first], box, 1), 0.0
        for side in range(2 if cones.twins[k] >= 0 and head > 0.0 else 0):
            row, least = Row(&cones.M, first, cones, k, side), side_offset(cones, k, first, side)
            if end_of(&row, least, box, 1) == 0.0 or is_stated_by_row(
                c, &row, least, rows_of, next_row
            ):
                for i in range(first + 1, last):
                    forced[i] = i != cones.twins[k]
        if cones.twins[k] >= 0 or not 0.0 < head < INFINITY:
            continue
        for i in range(first + 1, last):
            row = Row(&cones.M, i, NULL, k, 0)
            least = max(end_of(&row, cones.offset[i], box, 0), 0.0)
            least = max(least, -end_of(&row, cones.offset[i], box, 1))
            forced[i], squares = least == 0.0, squares + least * least
        if without_rounding(sqrt(squares) - head, head) != 0.0:
            memset(forced + first, 0, last - first)
    return 0
