"""The modelling layer: named variables, expressions and constraints."""

from qpbridge.model import convexity, functions, numpy_functions, object_arrays, powers, products
from qpbridge.model.expressions import Operations
from qpbridge.model.numpy_protocols import Handlers

Operations.describe = convexity.describe
Operations.require_convex_set = convexity.require_convex_set
Operations.require_one_curvature = convexity.require_one_curvature
Operations.largest = functions.largest
Operations.magnitude = functions.magnitude
Operations.power = powers.raised
Operations.reciprocal = functions.reciprocal
Operations.elementwise = products.elementwise
Operations.matrix_product = products.matrix_product

Handlers.call_function = numpy_functions.call_function
Handlers.call_ufunc = numpy_functions.call_ufunc
Handlers.entries = numpy_functions.entries
Handlers.wrap_operators = object_arrays.wrap_operators
