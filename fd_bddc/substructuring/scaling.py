"""Stiffness scaling: the paper's averaging weights, read from the local matrices."""

import numpy as np

from fd_bddc.common.arrays import Floats
from fd_bddc.substructuring.local_matrices import LocalMatrices
from fd_bddc.substructuring.subdomain_shapes import SubdomainShapes


def interface_stiffness(matrices: LocalMatrices) -> Floats:
    """The diagonal of the stiffness matrix A_i, for each node of a broken vector.

    K_i has a block for each pair of fields. Whatever the order of fields and equations, A is the
    block whose rows come closest to summing to zero.
    """
    (sizes, sums), late = matrices.interface_magnitudes, matrices.shapes.broken_late
    ratios = np.divide(sums, sizes, out=np.full_like(sums, np.inf), where=sizes > 0)
    diagonal, row_sum = matrices.interface_rows[..., ratios.argmin()]
    if late is not None:
        # A pressure has no stiffness, and its entries in a velocity's row are no mass term.
        return np.where(late, 1, abs(diagonal) + 1e-300)
    # Subtracting the row sum removes a lumped mass term. The rest keeps every weight positive.
    return abs(diagonal - row_sum) + 1e-15 * abs(diagonal) + 1e-300


def stiffness_weights(shapes: SubdomainShapes, stiffness: Floats) -> Floats:
    """The paper's δ_i(ν) = (A_i)_νν / Σ_j (A_j)_νν, for each node of a broken vector."""
    exchange = shapes.interface.exchange
    total = np.bincount(shapes.broken_nodes, stiffness, exchange.size).astype(float)
    return stiffness / exchange.combine(total)[shapes.broken_nodes]
