"""The averaging weights, and the units of the fields, read from the local matrices."""

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats, Mask
from fd_bddc.substructuring.local_matrices import LocalMatrices
from fd_bddc.substructuring.subdomain_shapes import SubdomainShapes

# A node is held if L N is above this share of A². Below it, making the node primal saved nothing.
_HELD = 0.1


def interface_stiffness(matrices: LocalMatrices) -> Floats:
    """The diagonal of the stiffness matrix A_i, for each node of a broken vector.

    Whatever the order of fields and equations, A is the block whose rows come closest to summing
    to zero.
    """
    (sizes, sums), late = matrices.interface_sizes, matrices.shapes.broken_late
    ratios = np.divide(sums, sizes, out=np.full_like(sums, np.inf), where=sizes > 0)
    diagonal, row_sum = matrices.interface_rows[..., ratios.argmin()]
    if late is not None:
        # A pressure has no stiffness, and its entries in a velocity's row are no mass term.
        return np.where(late, 1, abs(diagonal) + 1e-300)
    # Subtracting the row sum removes a lumped mass term. The rest keeps every weight positive.
    return abs(diagonal - row_sum) + 1e-15 * abs(diagonal) + 1e-300


def held_nodes(matrices: LocalMatrices) -> Mask:
    """The interface nodes at which L all but fixes a scalar state, as a bound can. Collective.

    There L, times the mean of N, outweighs A² on the diagonal of a declared [[L, Aᵀ], [A, N]].
    """
    exchange, size = matrices.shapes.interface.exchange, matrices.diagonal_size
    held = np.zeros(exchange.size, np.int32)
    if matrices.declared and len(size) == 2:
        L, _, A, _ = abs(matrices.interface_rows[0]).T
        held[matrices.shapes.broken_nodes[L * size[1, 1] > _HELD * A * size[1, 0]]] = 1
        exchange.combine(held, MPI.MAX)
    return held > 0


def stiffness_weights(shapes: SubdomainShapes, stiffness: Floats) -> Floats:
    """The paper's δ_i(ν) = (A_i)_νν / Σ_j (A_j)_νν, for each node of a broken vector."""
    exchange = shapes.interface.exchange
    total = np.bincount(shapes.broken_nodes, stiffness, exchange.size).astype(float)
    return stiffness / exchange.combine(total)[shapes.broken_nodes]


def field_units(matrices: LocalMatrices, resolution: float) -> Floats:
    """The size of each field, by which two coupled fields become comparable.

    They give the two couplings the same strength: for the paper's system, 1 and √α. If one
    is missing, the other is made to act as it does on the smoothest functions, whose eigenvalue
    is about `resolution` times the stiffness matrix's diagonal.
    """
    size, units = matrices.diagonal_size.copy(), np.ones(matrices.shapes.fields)
    if len(units) == 2 and np.count_nonzero(size) == 3:
        (f,), (g,) = np.nonzero(size == 0)
        size[f, g] = resolution ** 2 * size[f, 1 - g] * size[1 - f, g] / size[1 - f, 1 - g]
    if len(units) == 2 and size.all():
        units[1] = np.sqrt(np.prod(size[:, 0] / size[:, 1]))
    return units
