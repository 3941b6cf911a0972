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
        """Factor a face, or change the last one's factors. Say whether that went."""
        return False

    cdef int solve(self, const Equations* e, const double* right, double* step) except -1 nogil:
        """Solve for a right side in the order of the unknowns. It is zero for what is not held."""
        return 0

    cdef int sharpen(self) except -1 nogil:
        """Go on to more exact and more expensive factors of the same face, if there are any."""
        return False
