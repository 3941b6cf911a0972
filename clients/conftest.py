"""The libraries here run on qpbridge, from their first import on."""

from qpbridge.compat import cvxpy, qpsolvers

qpsolvers.install()
cvxpy.register()
