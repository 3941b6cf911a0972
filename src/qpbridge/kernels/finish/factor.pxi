"""What the finisher needs of a factorisation."""


@cython.auto_pickle(False)
cdef class Factor:
    """Solves the optimality conditions on a face, approximately. `Equations` states them.

        [P  N'  B'] [x]   [−q]
        [N  0   0 ] [w] = [ t]      where N also has the face's rows of G and A
        [B  0  −I ] [r]   [ d]

    A variable at a bound that is held does not move, and the finisher finds its multiplier.
    """

    cdef int load(self, const Equations* e) except -1 nogil:
        """Factor a face, or change the last one's factors. Say whether that succeeded."""
        return False

    cdef int solve(self, const Equations* e, const double* right, double* step) except -1 nogil:
        """Solve for a right side in the order of the unknowns. It is zero for what is not held."""
        return 0

    cdef int refactor(self) except -1 nogil:
        """Go on to more exact and more expensive factors of the same face, if there are any."""
        return False

    def steps(self, Judge judge not None, face, right):
        """Yield the step and the sides held, on a face without cones, from each factor in turn.

        This is how tests reach the three methods above.
        """
        cdef Equations e
        cdef Py_ssize_t count = count_constraints(&judge.p.c)
        state_equations(&judge.p, view_signs(face, count), &e)
        cdef const double* given = view_vector(right, first_residual(&e) + e.B.rows)
        cdef bint loaded = self.load(&e)
        while loaded:
            step = new_vector(len(right))
            self.solve(&e, given, data(step))
            yield step, [self.held[k] for k in range(count)], self.contraction
            loaded = self.refactor()


cdef void state_equations(const Data* p, const signed char* face, Equations* e) noexcept nogil:
    """Write those of a face on which no cone is active."""
    e.c, e.face, e.N = &p.c, face, Matrix(0, p.c.n, NULL, NULL, NULL)
    if p.is_fit:
        e.P, e.q, e.B, e.d = e.N, NULL, p.objective, p.vector
    else:
        e.P, e.q, e.B, e.d = p.objective, p.vector, e.N, NULL
