"""The averaging weights, and the relative scale of the fields, read from the local matrices."""

import numpy as np

from fd_bddc.common import Floats
from fd_bddc.substructuring.exchange import Exchange
from fd_bddc.substructuring.local_solvers import LocalSolvers


def _totals(local: LocalSolvers) -> tuple[Floats, tuple[int, int]]:
    """The size of each block's diagonal, and the block (equation, field) of the stiffness matrix.

    That is the block whose rows come closest to summing to zero, whatever the order of fields.
    """
    ones = np.ones(len(local.diagonals))
    diagonal, row_sum = local.comm.allreduce(
        np.array([np.tensordot(ones, abs(a), 1) for a in (local.diagonals, local.row_sums)]))
    ratio = np.divide(row_sum, diagonal, out=np.full_like(diagonal, np.inf), where=diagonal > 0)
    equation, field = divmod(int(ratio.argmin()), local.fields)
    return diagonal, (equation, field)


def stiffness_weights(local: LocalSolvers, exchange: Exchange) -> Floats:
    """The paper's δ_i(ν) = (A_i)_νν / Σ_j (A_j)_νν, for each node of a broken vector."""
    _, (equation, field) = _totals(local)
    diagonal = local.diagonals[:, equation, field]
    # Subtracting the row sum removes a lumped mass term. The rest keeps every weight positive.
    stiffness = (abs(diagonal - local.row_sums[:, equation, field])
                 + 1e-15 * abs(diagonal) + 1e-300)
    total = np.bincount(local.broken_nodes, stiffness, exchange.size).astype(float)
    return stiffness / exchange.combine(total)[local.broken_nodes]


def field_scales(local: LocalSolvers) -> Floats:
    """Factors that make two coupled fields comparable, whatever their units.

    They give the two couplings the same strength: for the paper's system, y and p / √α.
    """
    scales = np.ones(local.fields)
    if local.fields == 2:
        size, (f, g) = _totals(local)
        if size.all():
            scales[1 - g] = np.sqrt(size[f, 1 - g] / size[f, g]
                                    * size[1 - f, 1 - g] / size[1 - f, g])
    return scales
