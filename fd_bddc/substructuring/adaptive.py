"""Adaptive primal constraints: the jumps across a class that cost the average too much energy.

Let z be a jump of the subdomains' values across an interface class F. With deluxe weights,
averaging it away adds about zᵀ E z of energy, while the subdomains can make it with as little as
zᵀ Q z:

    E⁻¹ = Σ_i (S_i,FF)⁻¹,    Q⁻¹ = Σ_i (S_i⁻¹)_FF

BDDC's condition number is bounded by a multiple of the largest λ in E z = λ Q z, among the jumps
that the constraints allow. So each eigenvector above a threshold becomes a constraint, with the
weights E z. The bound is a theorem for positive definite problems. An optimality system takes the
constraints of its state operator, for state and adjoint alike.
"""

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats, offsets
from fd_bddc.common.events import event
from fd_bddc.substructuring.local_solvers import LocalSolvers


@event("BDDCAdapt")
def adaptive_weights(local: LocalSolvers, threshold: float) -> Floats:
    """The weights of the constraints to add, with a row for each interface node. Collective.

    Column j holds the j-th new constraint of each class that the rank owns, or zeros. A class
    gets none if the Schur complement of one of its subdomains is not definite.
    """
    kernels, constraints, width = local.kernels, local.constraints, local.matrices.state_fields()
    classes, counts = constraints.classes, np.diff(constraints.first).astype(np.int32)
    assert classes is not None
    wanted, owned = classes.sizes > counts, classes.exchange.owned
    starts, entries = classes.blocks(classes.sizes * wanted * width, layers=2)
    first, sums = np.where(wanted, starts[:-1], -1), np.zeros(entries.size)
    kernels.add_class_blocks(kernels.inverse_blocks(
        local.handle, wanted, classes.place[local.shapes.broken_nodes], width), first, sums)

    by_class = np.lexsort((classes.place, constraints.node_class))
    kernels.find_constraints(
        first[:owned], offsets(np.bincount(constraints.node_class)), constraints.weights[by_class],
        width, threshold, counts[:owned], entries.reduce(sums))
    counts[owned:] = 0
    columns = np.arange(local.comm.allreduce(counts.max(initial=0), MPI.MAX))
    node, column = np.nonzero(columns < counts[constraints.node_class, None])
    its_class, table = constraints.node_class[node], np.zeros((len(by_class), len(columns)))
    table[node, column] = sums[first[its_class] + column * classes.sizes[its_class]
                               + classes.place[node]]
    return table
