"""Small files typed by hand, and the problems that they state."""

from math import inf, sqrt

import qpbridge as qb

MPS = """\
* Every row type, every sign of range, and every continuous bound.
NAME          sample
ROWS
 L  cap
 N  cost
 G  need
 E  link
 L  l_range
 G  g_range
 E  e_up
 E  e_down
 N  unused
COLUMNS
    a         cost      1.5e0          cap       1.0
    a         l_range   1.0            unused    7.0
    b         cost      -2.0           need      1.0
    b         g_range   1.0
    c         link      1.0            e_up      1.0
    d         link      -1.0           e_down    1.0
    e         cap       2.5e-1
    f         need      3.0
    g         cost      0.0
RHS
    rhs       cost      -4.0           cap       8.0
    rhs       need      -1.0           l_range   5.0
    rhs       g_range   -3.0           e_up      1.0
    rhs       e_down    2.0            unused    9.0
RANGES
    rng       l_range   -2.0           g_range   -6.0
    rng       e_up      4.0            e_down    -1.5
BOUNDS
 UP bnd       a         9.0
 MI bnd       b
 FR bnd       c
 LO bnd       d         -1.0
 PL bnd       d
 FX bnd       e         2.0
 UP bnd       f         -0.5
QUADOBJ
    a         a         2.0
    a         b         -1.0
    b         b         4.0
ENDATA
"""

MPS_PROBLEM = qb.QP(
    [[2, -1, 0, 0, 0, 0, 0], [-1, 4, 0, 0, 0, 0, 0], *[[0] * 7] * 5],
    [1.5, -2, 0, 0, 0, 0, 0],
    G=[
        [1, 0, 0, 0, 0.25, 0, 0],
        [0, 1, 0, 0, 0, 3, 0],
        [1, 0, 0, 0, 0, 0, 0],
        [0, 1, 0, 0, 0, 0, 0],
        [0, 0, 1, 0, 0, 0, 0],
        [0, 0, 0, 1, 0, 0, 0],
    ],
    h=[8, inf, 5, 3, 5, 2],
    h_lower=[-inf, -1, 3, -3, 1, 0.5],
    A=[0, 0, 1, -1, 0, 0, 0],
    b=0,
    lb=[0, -inf, -inf, -1, 2, -inf, 0],
    ub=[9, inf, inf, inf, 2, -0.5, inf],
    constant=4,
)

CBF = """\
# Minimise u + t + 1.5 with 2uv >= w², v = 2, w >= 6, and ‖(3, s)‖ <= t, s <= −4.
VER
3

OBJSENSE
MIN

VAR
5 3
QR 3
L+ 1
L- 1

CON
7 5
L= 1
L+ 1
F 1
Q 3
L- 1

OBJACOORD
2
0 1.0e0
3 1

OBJBCOORD
1.5

ACOORD
6
0 1 1
1 2 1
2 0 5
3 3 1
5 4 1
6 4 1

BCOORD
4
0 -2
1 -6
4 3
6 4.0e0
"""

_R = sqrt(0.5)
CBF_PROBLEM = qb.SOCP(
    [1, 0, 0, 1, 0],
    [
        qb.Cone([[0, 0, 0, 0, 0], [0, 0, 0, 0, 1]], [3, 0], [0, 0, 0, 1, 0]),
        qb.Cone([[_R, -_R, 0, 0, 0], [0, 0, 1, 0, 0]], None, [_R, _R, 0, 0, 0]),
    ],
    G=[[0, 0, 1, 0, 0], [0, 0, 0, 0, 1]],
    h=[inf, -4],
    h_lower=[6, -inf],
    A=[0, 1, 0, 0, 0],
    b=2,
    lb=[-inf, -inf, -inf, 0, -inf],
    ub=[inf, inf, inf, inf, 0],
    constant=1.5,
)

JSON = """\
{
  "note": "The nearest point of a disc, café",
  "P": {"shape": [2, 2], "rows": [0, 1], "columns": [0, 1], "values": [1, 1.0e0]},
  "q": [-6, -8],
  "cones": [{"F": [[1, 0], [0, 1]], "e": 5}],
  "G": [1, 1],
  "h": 100,
  "lb": [0, null],
  "ub": ["inf", 9],
  "names": {"x": ["east", "north"], "cones": ["disc"]}
}
"""

JSON_PROBLEM = qb.SOCP(
    [-6, -8], [qb.Cone([[1, 0], [0, 1]], e=5)], [1, 1], 100, lb=[0, -inf], ub=[inf, 9],
    P=[[1, 0], [0, 1]],
)  # fmt: skip

LP = """\
\\ The twin of the MPS sample, café
Minimize
 cost: 1.5e0 a - 2 b + 0 c + 0 d + 0 e + 0 f + 0 g + 4
   + [ 2 a ^ 2 - 2 a * b + 4 b ^ 2 ] / 2
Subject To
 cap: a + 2.5e-1 e <= 8
 need: b + 3 f >= -1
 link: c - d = 0
 l_range: 3 <= a <= 5
 g_range: 3 >= b >= -3
 e_up: 1 <= c <= 5
 e_down: 0.5 <= d <= 2
Bounds
 a <= 9
 b >= -inf
 c free
 -1 <= d <= +infinity
 e = 2
 -inf <= f <= -0.5
End
"""

QPLIB = """\
! Minimise x₁² − x₁x₂ + 2x₂² + 3x₁ + x₂ + x₃ + 4, with x₁ + x₂ >= 1 and x₂² + 4x₃² <= 9.
sample
CCC
minimize
3 # number of variables
2 # number of constraints
3 # number of quadratic terms in objective
1 1 2.0e0
2 1 -2
2 2 4
1.0 # default value for linear coefficients in objective
1 # number of non-default linear coefficients in objective
1 3
4 # objective constant
2 # number of quadratic terms in all constraints
2 2 2 2
2 3 3 8
2 # number of linear terms in all constraints
1 1 1
1 2 1
1.79769313486232E+308 # value for infinity
-1.79769313486232E+308 # default left-hand-side value
1 # number of non-default left-hand-sides
1 1
1.79769313486232E+308 # default right-hand-side value
1 # number of non-default right-hand-sides
2 9
0 # default variable lower bound value
1 # number of non-default variable lower bounds
3 -1.79769313486232E+308
5 # default variable upper bound value
0 # number of non-default variable upper bounds
0 # default variable primal value in starting point
0 # number of non-default variable primal values in starting point
0 # default constraint dual value in starting point
0 # number of non-default constraint dual values in starting point
0 # default variable bound dual value in starting point
0 # number of non-default variable bound dual values in starting point
0 # number of non-default variable names
1 # number of non-default constraint names
2 ellipse
"""

QPLIB_PROBLEM = qb.SOCP(
    [3, 1, 1], [qb.Cone([[0, 1, 0], [0, 0, 2]], e=3)], [1, 1, 0], h_lower=1, lb=[0, 0, -inf], ub=5,
    P=[[2, -1, 0], [-1, 4, 0], [0, 0, 0]], constant=4,
)  # fmt: skip

TEXTS = {".mps": (MPS, MPS_PROBLEM), ".cbf": (CBF, CBF_PROBLEM), ".json": (JSON, JSON_PROBLEM)}
TEXTS |= {".lp": (LP, MPS_PROBLEM), ".qplib": (QPLIB, QPLIB_PROBLEM)}


def read_text(folder, name, text):
    (folder / name).write_text(text, encoding="utf-8")
    return qb.read(folder / name)


def changed(text, old, new):
    """Return the text with one change, and the line at which it starts."""
    assert text.count(old) == 1
    return text.replace(old, new), text[: text.index(old)].count("\n") + 1
