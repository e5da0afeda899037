"""Decides whether an operator needs deluxe scaling and adaptive constraints."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
from fd_bddc.substructuring.local_matrices import LocalMatrices
from fd_bddc.substructuring.scaling import interface_stiffness
from fd_bddc.substructuring.schur import SchurComplement

# An operator is examined again once its stiffness has changed by this factor at a node, beyond
# what all nodes have in common.
_CHANGED = 10.0


class Examinations:
    """Remembers the state operator that was last examined, so that each is examined once."""

    def __init__(self) -> None:
        self._stiffness: Floats | None = None

    def is_due(self, matrices: LocalMatrices) -> bool:
        """Whether the operator is new, or has changed much since it was examined. Collective.

        If so, it counts as examined from now on.
        """
        comm, stiffness = matrices.shapes.comm, np.log(interface_stiffness(matrices))
        if self._stiffness is not None:
            change = stiffness - self._stiffness
            total, count = comm.allreduce(np.array([change.sum(), len(change)]))
            if not anywhere(comm, abs(change - total / count) > np.log(_CHANGED)):
                return False
        self._stiffness = stiffness
        return True


@event("BDDCProbe")
def amplifies(schur: SchurComplement, precondition: Callable[[Floats, Floats, bool, Floats], None],
              units: Floats, threshold: float) -> bool:
    """Whether I − P⁻¹K makes a random error grow by more than `threshold` in a step. Collective.

    It takes at least one step of this power iteration, and goes on for as long as the error grows.
    """
    comm = schur.local.comm
    error = np.random.default_rng(comm.rank).uniform(-1, 1, schur.whole_size)
    image, size = np.empty_like(error), 1.0
    for _ in range(4):
        schur.multiply_whole(error, image, False, units)
        precondition(image, image, False, 1 / units)
        error -= image
        largest = max(error.max(initial=0), -error.min(initial=0))
        before, size = size, comm.allreduce(largest, MPI.MAX)
        if size > threshold * before or not size > 1.5 * before:
            break
    return bool(size > threshold * before)
