"""The modelling layer: named variables, expressions and constraints."""
