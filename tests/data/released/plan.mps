NAME          problem
ROWS
 N  cost
 G  land
 L  water
COLUMNS
    wheat     cost      -3.0
    wheat     land      1.0
    wheat     water     2.0
    rye       cost      -2.0
    rye       land      1.0
    rye       water     1.0
RHS
    values    land      1.0
    values    water     6.0
RANGES
    values    land      3.0
ENDATA
