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

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from fd_bddc.common.arrays import Floats, Indices, interleave, offsets
from fd_bddc.common.events import event
from fd_bddc.substructuring.coupling import state_fields
from fd_bddc.substructuring.layout import Constraints
from fd_bddc.substructuring.local_solvers import LocalSolvers

# A floating subdomain's S_i is made regular by raising its diagonal by this fraction.
_SHIFT = 1e-9
# A direction of the weights is kept unless it is this small beside the largest.
_NEGLIGIBLE = 1e-10


@event("BDDCAdapt")
def adaptive_weights(local: LocalSolvers, constraints: Constraints, threshold: float) -> Floats:
    """The weights of the constraints to add, with a row for each interface node. Collective.

    Column j holds the j-th new constraint of each class that the rank owns, or zeros.
    """
    classes, width = constraints.classes, state_fields(local)
    assert classes is not None
    counts = np.diff(constraints.first)
    sizes = np.where(classes.sizes > counts, classes.sizes * width, 0)
    starts, entries = classes.blocks(sizes)
    sums = np.zeros((entries.size, 2))
    for c, inverses in _local_terms(local, constraints, sizes, width):
        sums[starts[c]:starts[c + 1]] += inverses.reshape(2, -1).T
    entries.reduce(sums)

    by_class = np.lexsort((classes.place, constraints.node_class))
    first_node = offsets(np.bincount(constraints.node_class))
    found = []
    for c in np.flatnonzero(sizes[:classes.exchange.owned]).tolist():
        nodes = by_class[first_node[c]:first_node[c + 1]]
        inverse_E, inverse_Q = sums[starts[c]:starts[c + 1]].T.reshape(2, sizes[c], sizes[c])
        found.append((nodes, _new_weights(inverse_E, inverse_Q,
                                          constraints.weights[nodes, :counts[c]], threshold)))
    table = np.zeros((len(by_class), max(local.comm.allgather(
        max((weights.shape[1] for _, weights in found), default=0)))))
    for nodes, weights in found:
        table[nodes, :weights.shape[1]] = weights
    return table


def _local_terms(local: LocalSolvers, constraints: Constraints, sizes: Indices,
                 width: int) -> Iterator[tuple[int, Floats]]:
    """For each subdomain and class: the class, and its terms of E⁻¹ and Q⁻¹ in the class's order.

    They are NaN where S_i is not definite, so that the class gets no constraint.
    """
    assert constraints.classes is not None
    first = offsets(local.interface_sizes)
    for i, S in enumerate(local.state_schur_complements(width)):
        nodes = local.broken_nodes[first[i]:first[i + 1]]
        S = (S + S.T) * np.sign(S.trace()) / 2
        S[np.diag_indices_from(S)] *= 1 + _SHIFT
        inverse = _inverse(S)
        order = np.lexsort((constraints.classes.place[nodes], constraints.node_class[nodes]))
        node_class = constraints.node_class[nodes[order]]
        for members in np.split(order, np.flatnonzero(np.diff(node_class, prepend=-1)))[1:]:
            if sizes[c := constraints.node_class[nodes[members[0]]]]:
                rows = interleave(members, width)
                block = rows[:, None], rows
                yield c, np.array([_inverse(S[block]), inverse[block]])


def _new_weights(inverse_E: Floats, inverse_Q: Floats, present: Floats, threshold: float) -> Floats:
    """Orthonormal weights on the nodes of one class, orthogonal to those that are `present`."""
    nodes, count = present.shape
    allowed = np.kron(np.linalg.qr(present, "complete").Q[:, count:],
                      np.eye(len(inverse_E) // nodes))
    E, Q = (allowed.T @ _inverse(inverse) @ allowed for inverse in (inverse_E, inverse_Q))
    try:
        inverse_values, vectors = linalg.eigh(Q, E)
    except (ValueError, linalg.LinAlgError):
        return np.empty((nodes, 0))
    weights = allowed @ E @ vectors[:, inverse_values * threshold < 1]
    if not weights.size:
        return np.empty((nodes, 0))
    # A constraint holds for each field, so each field of these weights gives one.
    directions, values, _ = np.linalg.svd(
        (weights / np.linalg.norm(weights, axis=0)).reshape(nodes, -1), full_matrices=False)
    return directions[:, values > _NEGLIGIBLE * values[0]]


def _inverse(matrix: Floats) -> Floats:
    """Of a symmetric matrix, or NaN unless it is positive definite."""
    factor, failed = linalg.lapack.dpotrf(matrix) if matrix.size else (matrix, True)
    if failed:
        return np.full_like(matrix, np.nan)
    upper, _ = linalg.lapack.dpotri(factor)
    return upper + np.triu(upper, 1).T
