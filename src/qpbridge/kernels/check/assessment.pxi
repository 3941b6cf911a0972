"""What is known of one point."""

FACTS = sizeof(Facts) // sizeof(double)


@cython.final
@cython.auto_pickle(False)
@cython.no_gc
cdef class Assessment:
    """A point, how sure we are of it, and what was met on the way to it. It never changes.

    `answer` is the point as one array, and `level` a `Level`. `reason` says why a point with small
    errors fails all the same, and `is_ill_posed` that any other point would fail for it too. `ray`
    and `contradiction` are candidates that nobody has tested, and `better` is the feasible point
    of least cost. An engine that has proved infeasibility has a `certificate` in place of a point.

    `scaling` is that of the cones which `answer` belongs to, or None for the stated ones. `method`
    and `iterations` say how the point was found, and `stop` why the finisher ended. If that has
    `refined` the point, `raw` has the residuals from before.
    """

    @property
    def level(self):
        return <int> self.findings.level

    @property
    def passes(self):
        return self.findings.level != FAILS

    @property
    def value(self):
        return self.findings.value

    @property
    def errors(self):
        """The relative errors, the absolute residuals and the rest of `Errors`, by name."""
        return self.findings.errors

    @property
    def residuals(self):
        cdef const Errors* e = &self.findings.errors
        return e.primal, e.dual, e.duality_gap

    @property
    def projection(self):
        """That of a fit whose other errors pass. Where nobody has computed it, it is inf."""
        return INFINITY if self.findings.projection < 0.0 else self.findings.projection

    @property
    def has_floors(self):
        return self.findings.has_floors

    @property
    def error(self):
        return max(self.findings.error, <double> self.projection)

    @property
    def excess(self):
        """How many times over its tolerance the worst condition is."""
        cdef double found = excess_of(self.error, self.tol, max(self.residuals), self.abs_tol)
        return found if self.findings.level != FAILS else max(found, 2.0 * (found <= 1.0))

    def replace(self, *, level=None, **fields):
        """Return a copy with another level, or with other fields among those named below."""
        cdef Assessment new = Assessment.__new__(Assessment)
        new.findings, new.answer, new.x = self.findings, self.answer, self.x
        new.tol, new.abs_tol, new.certificate = self.tol, self.abs_tol, self.certificate
        new.method = fields.pop("method", self.method)
        new.iterations = fields.pop("iterations", self.iterations)
        new.findings.level = self.findings.level if level is None else level
        new.reason = fields.pop("reason", self.reason)
        new.scaling = fields.pop("scaling", self.scaling)
        new.ray, new.better = fields.pop("ray", self.ray), fields.pop("better", self.better)
        new.contradiction = fields.pop("contradiction", self.contradiction)
        new.raw, new.refined = fields.pop("raw", self.raw), fields.pop("refined", self.refined)
        new.stop = fields.pop("stop", self.stop)
        new.is_ill_posed = fields.pop("is_ill_posed", self.is_ill_posed)
        if fields:
            raise TypeError(f"an assessment cannot get another {', '.join(fields)}")
        return new

    def as_stated(self, Assessment stated not None, double primal, double stationarity):
        """Return a copy with the value and the errors that the same point has in another form.

        Cones are not balanced there, so `primal` is the residual of its equalities alone, and the
        caller measures `stationarity`.
        """
        cdef Assessment new = self.replace()
        cdef Errors* e = &new.findings.errors
        cdef const Errors* other = &stated.findings.errors
        e.feasibility, e.primal = max(e.feasibility, other.feasibility), max(e.primal, primal)
        e.stationarity = max(e.stationarity, stationarity)
        new.findings.value = stated.findings.value
        new.findings.error = max(new.findings.error, worst_of(e))
        if not (new.findings.error <= new.tol and e.primal <= new.abs_tol):
            new.findings.level = FAILS
        return new

    @staticmethod
    def of_item(x, answer, facts, double tol):
        """Return that of an item which the compiled loop of a batch has confirmed."""
        cdef const Facts* known = <const Facts*> view_vector(facts, FACTS)
        cdef Assessment new = Assessment.__new__(Assessment)
        cdef Errors* e = &new.findings.errors
        new.x, new.answer, new.reason, new.tol, new.abs_tol = x, answer, "", tol, INFINITY
        new.method, new.iterations = <int> known.method, <long long> known.iterations
        new.findings.level, new.findings.value = CONFIRMED, known.value
        new.findings.error = known.error
        new.raw = e.primal, e.dual, e.duality_gap = known.primal, known.dual, known.gap
        return new


cdef Assessment new_assessment(Judge judge, const Findings* findings, cnp.ndarray answer):
    cdef cnp.npy_intp n = judge.p.c.n
    cdef Assessment new = Assessment.__new__(Assessment)
    cdef const Errors* e = &findings.errors
    new.findings, new.answer, new.reason = findings[0], answer, ""
    new.x = cnp.PyArray_SimpleNewFromData(1, &n, cnp.NPY_DOUBLE, data(answer))
    cnp.set_array_base(new.x, answer)
    new.tol, new.abs_tol, new.raw = judge.tol, judge.abs_tol, (e.primal, e.dual, e.duality_gap)
    return new
