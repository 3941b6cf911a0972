"""Printing a constraint."""

from itertools import zip_longest

import numpy as np

from qpbridge.problem.inputs import Data, real_array

__all__ = ["print_matrix_vector"]


def print_matrix_vector(
    A: Data, A_label: str, b: Data, b_label: str, column_width: int = 24
) -> None:
    """Print a matrix, and a vector as a column beside it."""
    left = [f"{A_label} =", *str(np.atleast_2d(real_array(A_label, A))).splitlines()]
    right = [f"{b_label} =", *str(real_array(b_label, b).reshape(-1, 1)).splitlines()]
    for own, other in zip_longest(left, right, fillvalue=""):
        print(own.ljust(column_width) + other.ljust(column_width))
