cdef extern from *:
    """
    #include <math.h>
    #if defined(__MINGW32__) && !defined(__FMA__)
    /* MinGW's own fma rounds twice, so this is Dekker's TwoProduct, by splitting. */
    static inline double qpb_lost(double a, double b, double product) {
        double c = 134217729.0 * a, d = 134217729.0 * b, x = c - (c - a), y = d - (d - b);
        double lost = x * y - product + x * (b - y) + (a - x) * y + (a - x) * (b - y);
        return lost == lost ? lost : product - product;
    }
    #else
    #define qpb_lost(a, b, product) fma(a, b, -(product))
    #endif
    """
    double lost_in_product "qpb_lost"(double a, double b, double product) nogil


cdef inline void add_term(double* high, double* low, double term, double term_low) noexcept nogil:
    """Add the pair (term, term_low) to the pair (high, low)."""
    cdef double total = high[0] + term
    cdef double taken = total - high[0]
    low[0] += ((high[0] - (total - taken)) + (term - taken)) + term_low
    high[0] = total


cdef inline void add_product(double* high, double* low, double a, double b) noexcept nogil:
    cdef double term = a * b
    add_term(high, low, term, lost_in_product(a, b, term))


cdef void accumulate(
    const Matrix* M, const double* x, bint transposed, double* high, double* low
) noexcept nogil


cdef inline double exact_row_dot(
    const Matrix* M, int i, const double* x, double constant
) noexcept nogil:
    """Return row i of Mx, plus a constant."""
    cdef double low = 0.0
    cdef Matrix row = Matrix(1, M.cols, dense_row(M, i), NULL, NULL)
    if M.starts != NULL:
        row = Matrix(1, M.cols, M.values, M.columns, M.starts + i)
    accumulate(&row, x, False, &constant, &low)
    return constant + low


cdef inline double exact_excess(
    const Constraints* c, int k, const double* x, double side
) noexcept nogil:
    """Return a'x minus a constraint's bound."""
    cdef double bound = bound_of(c, k, side)
    cdef const Matrix* M = locate(c, &k)
    return x[k] - bound if M == NULL else exact_row_dot(M, k, x, -bound)
