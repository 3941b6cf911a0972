"""The conversions, beside those of qpsolvers."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from qpsolvers import conversions as theirs

import qpbridge as qb
from helpers import dense
from qpbridge.compat.qpsolvers import conversions as ours
from qpbridge.compat.qpsolvers import print_matrix_vector, solve_qp, warnings
from qpbridge.compat.qpsolvers.exceptions import ParamError

G, h, lb, ub = np.array([[1.0, 2], [3, 4]]), np.array([5.0, 6]), -np.ones(2), np.array([2.0, 3])


def assert_alike(found, expected):
    for own, other in zip(found, expected, strict=True):
        assert (own is None, sp.issparse(own)) == (other is None, sp.issparse(other))
        assert own is None or np.array_equal(dense(own), dense(other))


@pytest.mark.parametrize(
    ("rows", "lower", "upper", "sparse"),
    list(product([True, False], [lb, None], [ub, None], [True, False])),
)
def test_bounds_as_rows(rows, lower, upper, sparse):
    given = ((sp.csc_matrix(G) if sparse else G, h) if rows else (None, None)) + (lower, upper)
    name = "linear_from_box_inequalities"
    assert_alike(getattr(ours, name)(*given, sparse), getattr(theirs, name)(*given, sparse))
    if rows or lower is not None or upper is not None:
        name = "combine_linear_box_inequalities"
        assert_alike(*(getattr(module, name)(*given, 2, sparse) for module in (ours, theirs)))
    z = np.arange(7.0)
    assert_alike(*(module.split_dual_linear_box(z, lower, upper) for module in (ours, theirs)))


def test_the_cone_form_has_the_same_minimiser():
    c, M, right, sizes = ours.socp_from_qp(np.diag([1.0, 4]), np.array([-9.0, -4]), G[:1], h[:1])
    cones = qb.Cones(-M[1:], right[1:], sizes["q"])
    assert qb.solve(qb.SOCP(c, cones, M[:1], right[:1])).x[:2] == pytest.approx([6, -0.5])


def test_sparse_conversion_and_printing(capsys):
    with pytest.warns(warnings.SparseConversionWarning, match="P was made sparse"):
        assert_alike(
            ours.ensure_sparse_matrices("osqp", G, None, None), (sp.csc_matrix(G), None, None)
        )
    print_matrix_vector(G, "G", h, "h", 12)
    assert capsys.readouterr().out.split("\n")[1].split() == ["[[1.", "2.]", "[[5.]"]


@pytest.mark.parametrize("solver", ["highs", "osqp", "scs"])
def test_an_unknown_keyword_is_an_error_on_every_route(solver):
    with pytest.raises(ParamError, match="nonsense"):
        solve_qp(np.eye(2), h, lb=lb, solver=solver, nonsense=1)
