from collections.abc import Sequence

from qpbridge.kernels.views import Matrix, Vector

def total(
    vectors: Sequence[Vector],
    products: Sequence[tuple[Matrix, Vector]] = (),
    transposed_products: Sequence[tuple[Matrix, Vector]] = (),
) -> Vector: ...
