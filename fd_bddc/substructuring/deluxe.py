"""Deluxe scaling: averages weighted by blocks of the local Schur complements.

On an interface class F, subdomain i has the weight W_i = (Σ_j B_j)⁻¹ B_i, where B_i is the block
of S_i on F. Of all averages, that one adds the least energy. So it also follows jagged interfaces,
and coefficients that vary along them.
"""

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats, Mask
from fd_bddc.common.events import event
from fd_bddc.substructuring.local_solvers import LocalSolvers


class DeluxeWeights:
    """The weights of the classes that are `wanted`, from the present factors. Collective."""

    @event("BDDCDeluxe")
    def __init__(self, local: LocalSolvers, wanted: Mask) -> None:
        self._kernels, classes = local.kernels, local.constraints.classes
        assert classes is not None
        width = local.matrices.state_fields()
        sizes = classes.sizes * wanted * width
        starts, entries = classes.blocks(sizes)
        first_entry = np.where(wanted, starts[:-1], -1).astype(np.int32)
        blocks = self._kernels.deluxe_blocks(local.handle, wanted,
                                             classes.place[local.shapes.broken_nodes], width)
        sums = np.zeros(entries.size)
        self._kernels.add_class_blocks(blocks, first_entry, sums)
        self._kernels.invert_class_sums(first_entry, sizes, entries.combine(sums))
        #: For each class, whether it has such weights. One with an indefinite sum has none.
        self.used = classes.exchange.combine(np.minimum(first_entry, 0), MPI.MIN) == 0
        first_entry[~self.used] = -1
        self._handle = self._kernels.create_deluxe(blocks, first_entry, sums)

    def apply(self, broken: Floats, transpose: bool) -> None:
        """Multiply each subdomain's part of a broken vector by W_i, or by W_iᵀ, in place."""
        self._kernels.apply_deluxe(self._handle, transpose, broken)
