"""The paper's two-level preconditioner for the interface system."""

import numpy as np

from fd_bddc.common import Floats
from fd_bddc.substructuring.coarse import CoarseProblem
from fd_bddc.substructuring.exchange import Restriction
from fd_bddc.substructuring.layout import Constraints
from fd_bddc.substructuring.schur import SchurComplement


class TwoLevelBDDC:
    """Σ_i W_i (S_ΔΔ^i)⁻¹ W_iᵀ + (W H_Π) S_0⁻¹ (W H_Π)ᵀ."""

    def __init__(self, schur: SchurComplement, constraints: Constraints, prefix: str) -> None:
        assert constraints.exchange is not None
        self.schur = schur
        local = schur.local
        self.coarse = CoarseProblem(
            Restriction(constraints.exchange, local.broken_constraints, local.fields),
            local.primal_sizes, prefix)

    def update(self, weights: Floats, singular: bool) -> None:
        """Follow the local factors, with these averaging weights."""
        local = self.schur.local
        self.weights = np.repeat(weights, local.fields)
        self.coarse.factorise(local.coarse_matrices, bool(local.symmetric.all()), singular)

    def apply(self, residual: Floats, transpose: bool) -> Floats:
        local, restriction = self.schur.local, self.schur.restriction
        broken = self.weights * restriction.restrict(residual)
        primal = self.coarse.solve(local.restrict_to_primal(broken, transpose), transpose)
        return restriction.assemble(self.weights * local.solve_dual(broken, primal, transpose))
