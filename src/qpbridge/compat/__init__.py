"""Drop-in calls for code written against qpsolvers, MATLAB, SciPy or CVXPY."""
