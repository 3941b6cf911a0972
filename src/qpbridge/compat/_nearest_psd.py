"""A matrix that was declared positive semidefinite, made so."""

import numpy as np
import scipy.sparse as sp

from qpbridge.problem import matrices as mx
from qpbridge.problem.errors import NonConvexError
from qpbridge.problem.matrices import Matrix
from qpbridge.size_rules import NULL_SPACE_UP_TO

# Daily covariances that were stored with five decimals have negative eigenvalues of up to a few
# hundredths of the largest. More than this share is no rounding.
MOST_NEGATIVE = 0.05


def nearest_psd(P: Matrix, refusal: NonConvexError) -> tuple[Matrix, str]:
    """Set P's negative eigenvalues to zero, and say so. Raise `refusal` if they are not small."""
    whole = mx.sparse(P)
    _, labels = sp.csgraph.connected_components(whole, directed=False)
    sizes, diagonal = np.bincount(labels), whole.diagonal()
    if sizes.max() > NULL_SPACE_UP_TO:
        raise refusal
    alone = np.flatnonzero(sizes[labels] == 1)
    order, spectra = [alone], [diagonal[alone]]
    blocks: list[Matrix] = [mx.diagonal(diagonal[alone].clip(0.0))]
    for members in np.split(np.argsort(labels, kind="stable"), sizes.cumsum()[:-1]):
        if len(members) > 1:
            values, vectors = np.linalg.eigh(whole[members][:, members].toarray())
            blocks.append(mx.gram(np.ascontiguousarray((vectors * np.sqrt(values.clip(0.0))).T)))
            order.append(members)
            spectra.append(values)
    values, back = np.concatenate(spectra), np.argsort(np.concatenate(order))
    if -values.min() > MOST_NEGATIVE * values.max():
        raise refusal
    note = (
        f"P was taken to be positive semidefinite: its negative eigenvalues, down to "
        f"{values.min():.2g} beside a largest of {values.max():.2g}, were set to zero"
    )
    return mx.like(P, mx.sparse(sp.block_diag(blocks, format="csr")[back][:, back])), note
