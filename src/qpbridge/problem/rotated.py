"""‖w‖² <= uv as the rows of a cone: the one statement that `Cone`, files and models share.

The arguments are affine functions, of any type that adds, subtracts and scales.
"""

from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from qpbridge.problem.matrices import Vector

Affine = TypeVar("Affine", bound=Any)


def rotated_rows(u: Affine, v: Affine, w: Affine) -> tuple[Affine, Affine, Affine]:
    """Return three blocks, of which the first bounds the norm of the others."""
    return u + v, u - v, w * 2.0


def unit_of(bounds: Vector | float) -> Vector:
    """Return c for stating ‖w‖² <= t as ‖√c w‖² <= tc, given the constant in t.

    With c = 1, t + c and t − c would lose the digits of a t that is far from 1.
    """
    return np.where((bounds != 0.0) & np.isfinite(bounds), np.abs(bounds), 1.0)


def mean_steps(weight: Fraction) -> list[tuple[int, int]]:
    """State z <= x^weight y^(1 − weight) by one rotated cone for each bit of the denominator.

    x, y and z have the numbers 0, 1 and 2. A step (i, j) takes the geometric mean of those two,
    which gets the next number. The last mean bounds |z|.
    """
    a, b = weight.numerator, weight.denominator
    # z^(2^k) <= x^a y^(b − a) z^(2^k − b), in which two exponents are odd, or none.
    exponents, steps = [a, b - a, 2 ** (b - 1).bit_length() - b], list[tuple[int, int]]()
    while sum(exponents) > 1:
        if odd := [k for k, exponent in enumerate(exponents) if exponent % 2]:
            i, j = odd
            shared = min(exponents[i], exponents[j])
            exponents[i], exponents[j] = exponents[i] - shared, exponents[j] - shared
            exponents.append(2 * shared)
            steps.append((i, j))
        exponents = [exponent // 2 for exponent in exponents]
    return steps
