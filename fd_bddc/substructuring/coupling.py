"""Chooses the subdomains in which only the state operator is factorised.

A Newton matrix is [[L, Aᵀ], [A, −N]]. On a subdomain of width H, the blocks L and N are small
beside A if the *strength* H² √(‖L‖ ‖N‖) / κ is, which for the paper's problem is H² / √α.
"""

import numpy as np
from mpi4py import MPI

from fd_bddc.common.arrays import Floats, Mask
from fd_bddc.substructuring.local_matrices import LocalMatrices
from fd_bddc.substructuring.subdomain_shapes import SubdomainShapes

# Exact factors cost little as long as no more than this share of the matrices are distinct.
_FEW = 0.3
# The magnitudes in a row of P1's stiffness matrix sum to about this many times m / h², where m is
# the node's lumped mass.
_ROW_SIZE = 8.0


def decoupled_subdomains(matrices: LocalMatrices, choice: str, dimension: int, rtol: float) -> Mask:
    """The subdomains to decouple, for a value of ``fd_bddc_local``. Collective.

    `rtol` is the tolerance of the solves, or 0 if it is not known.
    """
    shapes = matrices.shapes
    nowhere = np.zeros(shapes.count, bool)
    if choice == "coupled" or shapes.fields % 2:
        return nowhere
    distinct, count = shapes.comm.allreduce(np.array([matrices.distinct, shapes.count]))
    if choice == "auto" and distinct <= _FEW * count:
        return nowhere
    misfit, control = matrices.coupling()
    possible = ~np.isnan(misfit)
    if choice == "decoupled":
        return possible

    # A strong L in one subdomain and a strong N in the next couple as well.
    layers_squared = _ROW_SIZE * shapes.node_counts ** (2 / dimension)
    misfit, control = (np.nan_to_num(size) * layers_squared for size in (misfit, control))
    strength = np.sqrt(np.maximum(misfit * _largest_nearby(shapes, control),
                                  control * _largest_nearby(shapes, misfit)))
    limit = _limit(rtol, has_pressure=shapes.broken_late is not None)
    weak = possible & (strength < limit) & (shapes.interface_sizes > 0)
    # With exact factors everywhere, the iterations are fewer and need the interface only.
    weak_nodes, nodes = shapes.comm.allreduce(
        np.array([shapes.node_counts[weak].sum(), shapes.node_counts.sum()]))
    return weak if 3 * weak_nodes > 2 * nodes else nowhere


def _limit(rtol: float, has_pressure: bool) -> float:
    """The strength below which decoupling pays, for solves with this tolerance.

    Decoupled solves take more iterations, but exact ones need new factors in every Newton step. The
    fewer digits a solve asks for, the fewer iterations it loses. A flow's exact factors are so
    costly that, in rough solves, they pay only from a strength of 250 or so.
    """
    if rtol <= 1e-10:
        return 1
    return 100 if has_pressure and rtol >= 1e-3 else 6


def _largest_nearby(shapes: SubdomainShapes, values: Floats) -> Floats:
    """For each subdomain, the largest value among it and its neighbours."""
    exchange = shapes.interface.exchange
    subdomain = np.repeat(np.arange(shapes.count), shapes.interface_sizes)
    at_nodes, largest = np.zeros(exchange.size), values.copy()
    np.maximum.at(at_nodes, shapes.broken_nodes, values[subdomain])
    np.maximum.at(largest, subdomain, exchange.combine(at_nodes, MPI.MAX)[shapes.broken_nodes])
    return largest
