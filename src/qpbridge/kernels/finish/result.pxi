"""What the finisher and the engines return."""

FACTS = sizeof(Facts) // sizeof(double)


@cython.final
@cython.no_gc
cdef class Result:
    """An answer as one array, or a certificate of infeasibility in its place.

    Unless it is `proved`, it is only the best that was found. `raw` has the residuals of the point
    that the finisher was given.
    """

    @property
    def value(self):
        return self.facts.value

    @staticmethod
    def of_item(x, answer, facts):
        cdef Result result = Result.__new__(Result)
        result.x, result.answer, result.proved = x, answer, True
        result.facts = (<const Facts*> view_vector(facts, FACTS))[0]
        result.raw = result.facts.primal, result.facts.dual, result.facts.gap
        return result
