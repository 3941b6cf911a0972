"""Internal. The modelling layer: named variables, expressions, and their reduction to a problem."""
