"""Balancing Neumann–Neumann, after Heinkenschloss and Nguyen: the paper's point of comparison."""

import numpy as np
from scipy import sparse

from fd_bddc.common.arrays import Floats, offsets, places_in_runs
from fd_bddc.common.events import event
from fd_bddc.substructuring.coarse import CoarseProblem
from fd_bddc.substructuring.exchange import Exchange, Restriction
from fd_bddc.substructuring.plan import Report
from fd_bddc.substructuring.scaling import interface_stiffness, stiffness_weights
from fd_bddc.substructuring.schur import SchurComplement

# On squares the coarse vectors are linearly dependent. Raising the coarse matrix's diagonal
# blocks by this fraction picks one of the coarse solutions, which all give the same correction.
_REGULARISATION = 1e-10


class BalancingNeumannNeumann:
    """Q + (I − Q S) Σ_i W_i S_i⁺ W_iᵀ (I − S Q), with Q = Z (Zᵀ S Z)⁺ Zᵀ.

    Z has a column for each subdomain and field, which holds the subdomain's averaging weights.
    The local solvers must have one constraint a subdomain, the sum over its interface.
    """

    def __init__(self, schur: SchurComplement, prefix: str) -> None:
        self.schur, local, shapes = schur, schur.local, schur.local.shapes
        first = shapes.interface.first_subdomain
        own = np.arange(shapes.count)
        self._subdomain = np.repeat(own, shapes.interface_sizes)

        # A pair is a subdomain and a neighbour whose coarse vector reaches it, itself included.
        sharing = shapes.interface.sharing[shapes.broken_nodes]
        self._entries = np.nonzero(sharing >= 0)
        pairs, pair_of_entry = np.unique(np.concatenate([
            self._subdomain[self._entries[0]] << 32 | sharing[self._entries],
            own << 32 | first + own]), return_inverse=True)
        self._pair_of_entry = pair_of_entry[:len(self._entries[0])]
        self._pair_subdomain, neighbour = pairs >> 32, (pairs & 0xFFFFFFFF) - first
        self._sizes = np.bincount(self._pair_subdomain)

        remote = (neighbour < 0) | (neighbour >= shapes.count)
        ghosts, ghost_number = np.unique(neighbour[remote], return_inverse=True)
        neighbour[remote] = shapes.count + ghost_number
        exchange = Exchange(local.comm, shapes.count, first + ghosts)
        self.coarse = CoarseProblem(
            Restriction(exchange, neighbour, local.fields), self._sizes, prefix)

    @event("BDDCCoarseFactor")
    def update(self, units: Floats, singular: bool, stiff: bool) -> Report:
        """As `InterfaceBDDC.update`, but with no test that could find the operator singular."""
        local, shapes = self.schur.local, self.schur.local.shapes
        interface, weights = shapes.interface, stiffness_weights(
            shapes, interface_stiffness(local.matrices))
        self.weights = np.repeat(weights, local.fields)

        sharing = interface.sharing[shapes.broken_nodes]
        table = np.zeros(interface.sharing.shape)
        rows, columns = np.nonzero(sharing == interface.first_subdomain + self._subdomain[:, None])
        table[shapes.broken_nodes[rows], columns] = weights[rows]
        values = interface.exchange.combine(table)[shapes.broken_nodes][self._entries]
        self._basis = sparse.csr_array((values, (self._entries[0], self._pair_of_entry)),
                                       (len(weights), len(self._pair_subdomain)))
        self.coarse.factorise(self._local_coarse_matrices(), bool(local.symmetric.all()), singular)

        # S_i⁺ = S_ΔΔ⁻¹ + H_Π S_0⁺ H_Πᵀ, in which S_0 acts on the constants alone.
        is_null = local.matrices.null_constants[local.primal_sizes > 0]
        blocks = local.coarse_matrices.reshape(-1, local.fields, local.fields) * ~is_null[:, None]
        floating = is_null.any(axis=1)
        blocks[floating] = np.linalg.pinv(blocks[floating])
        blocks[~floating] = np.linalg.inv(blocks[~floating])
        self._inverses = blocks
        return Report()

    def apply(self, residual: Floats, transpose: bool) -> Floats:
        if residual.ndim == 2:
            return np.column_stack([self.apply(column.copy(), transpose) for column in residual.T])
        schur, local = self.schur, self.schur.local
        x = self._coarse_correction(residual, transpose)
        broken = self.weights * schur.restriction.restrict(residual - schur.apply(x, transpose))
        primal = local.restrict_to_primal(broken, transpose).reshape(-1, local.fields)
        primal = np.einsum("sji,sj->si" if transpose else "sij,sj->si", self._inverses, primal)
        x += schur.restriction.assemble(
            self.weights * local.solve_dual(broken, primal.ravel(), transpose))
        return x + self._coarse_correction(residual - schur.apply(x, transpose), transpose)

    @event("BDDCCoarseSolve")
    def _coarse_correction(self, residual: Floats, transpose: bool) -> Floats:
        """Q r. The weights undo the counting of a node once for each of its subdomains."""
        restriction, fields = self.schur.restriction, self.schur.local.fields
        broken = (self.weights * restriction.restrict(residual)).reshape(-1, fields)
        coarse = self.coarse.solve((self._basis.T @ broken).ravel(), transpose)
        return restriction.assemble(
            self.weights * (self._basis @ coarse.reshape(-1, fields)).ravel())

    def _local_coarse_matrices(self) -> Floats:
        """Z_iᵀ S_i Z_i, one column of all subdomains at a time."""
        local, subdomain = self.schur.local, self._pair_subdomain
        fields, widths = local.fields, self._sizes * local.fields
        place = places_in_runs(self._sizes)
        row_starts = (offsets(widths ** 2)[subdomain, None]
                      + (place[:, None] * fields + np.arange(fields)) * widths[subdomain, None])
        matrices = np.zeros((widths ** 2).sum())
        for column in range(widths.max(initial=0)):
            chosen = np.zeros((len(subdomain), fields))
            on_diagonal = place == column // fields
            chosen[on_diagonal, column % fields] = 1
            product = local.apply_schur((self._basis @ chosen).ravel(), False)
            product = self._basis.T @ product.reshape(-1, fields)
            product[on_diagonal] *= 1 + _REGULARISATION
            product += chosen * (local.shapes.interface_sizes[subdomain, None] == 0)
            wide = widths[subdomain] > column
            matrices[row_starts[wide] + column] = product[wide]
        return matrices
