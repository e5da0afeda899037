"""The averaging weights, and the relative scale of the fields, read from the local matrices."""

import numpy as np

from fd_bddc.common import Floats
from fd_bddc.substructuring.exchange import Exchange
from fd_bddc.substructuring.local_solvers import LocalSolvers


class Scaling:
    """Finds the stiffness matrix among the blocks, whatever the order of fields and equations.

    It is the block whose rows come closest to summing to zero.
    """

    def __init__(self, local: LocalSolvers) -> None:
        self._local = local
        blocks = abs(local.nodal_blocks).reshape(-1, 2 * local.fields ** 2)
        self._size, row_sum = local.comm.allreduce(np.ones(len(blocks)) @ blocks).reshape(
            2, local.fields, local.fields)
        ratio = np.divide(row_sum, self._size, out=np.full_like(row_sum, np.inf),
                          where=self._size > 0)
        self._equation, self._field = divmod(int(ratio.argmin()), local.fields)

    def weights(self, exchange: Exchange) -> Floats:
        """The paper's δ_i(ν) = (A_i)_νν / Σ_j (A_j)_νν, for each node of a broken vector."""
        nodes = self._local.broken_nodes
        diagonal, row_sum = self._local.nodal_blocks[:, :, self._equation, self._field].T
        # Subtracting the row sum removes a lumped mass term. The rest keeps every weight positive.
        stiffness = abs(diagonal - row_sum) + 1e-15 * abs(diagonal) + 1e-300
        total = np.bincount(nodes, stiffness, exchange.size).astype(float)
        return stiffness / exchange.combine(total)[nodes]

    def field_scales(self) -> Floats:
        """Factors that make two coupled fields comparable, whatever their units.

        They give the two couplings the same strength: for the paper's system, y and p / √α.
        """
        size, f, g = self._size, self._equation, self._field
        scales = np.ones(len(size))
        if len(size) == 2 and size.all():
            scales[1 - g] = np.sqrt(size[f, 1 - g] / size[f, g]
                                    * size[1 - f, 1 - g] / size[1 - f, g])
        return scales
