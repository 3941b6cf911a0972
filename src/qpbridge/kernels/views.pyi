import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64] | csr_array[np.float64, tuple[int, int]]

def product(matrix: Matrix, vector: Vector) -> tuple[Vector, Vector]: ...
def transposed_terms(matrix: Matrix, vector: Vector) -> Vector: ...
def transposed_product(matrix: Matrix, vector: Vector) -> Vector: ...
