"""The paper's two-level preconditioner for the interface system."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fd_bddc.common import Floats, event
from fd_bddc.substructuring.coarse import CoarseProblem
from fd_bddc.substructuring.condensed_coarse import CondensedCoarseProblem
from fd_bddc.substructuring.exchange import Restriction
from fd_bddc.substructuring.layout import Constraints
from fd_bddc.substructuring.schur import SchurComplement


class TwoLevelBDDC:
    """Σ_i W_i (S_ΔΔ^i)⁻¹ W_iᵀ + (W H_Π) S_0⁻¹ (W H_Π)ᵀ.

    S_0 is assembled only for a KSP that has options under `prefix`, or if it needs MUMPS's pivots.
    """

    coarse: CoarseProblem | CondensedCoarseProblem

    def __init__(self, schur: SchurComplement, constraints: Constraints, prefix: str) -> None:
        assert constraints.exchange is not None
        self.schur, self._prefix = schur, prefix
        local = schur.local
        self._primal = Restriction(constraints.exchange, local.broken_constraints, local.fields)
        self._has_options = any(key.startswith(prefix) for key in PETSc.Options().getAll())

    @cached_property
    def _assembled(self) -> CoarseProblem:
        return CoarseProblem(self._primal, self.schur.local.primal_sizes, self._prefix)

    @cached_property
    def _condensed(self) -> CondensedCoarseProblem:
        return CondensedCoarseProblem(self._primal, self.schur.local, self._prefix)

    @event("BDDCCoarseFactor")
    def update(self, weights: Floats, singular: bool) -> None:
        """Follow the local factors, with these averaging weights."""
        local = self.schur.local
        self.weights = np.repeat(weights, local.fields)
        symmetric = bool(local.symmetric.all())
        if not (singular or self._has_options) and self._condensed.factorise(symmetric):
            self.coarse = self._condensed
        else:
            self.coarse = self._assembled
            self.coarse.factorise(local.coarse_matrices, symmetric, singular)

    def apply(self, residual: Floats, transpose: bool) -> Floats:
        local, restriction = self.schur.local, self.schur.restriction
        broken = restriction.restrict(residual)
        broken *= self.weights
        primal = self._solve_coarse(local.restrict_to_primal(broken, transpose), transpose)
        local.solve_dual(broken, primal, transpose)
        broken *= self.weights
        return restriction.assemble(broken)

    @event("BDDCCoarseSolve")
    def _solve_coarse(self, broken: Floats, transpose: bool) -> Floats:
        return self.coarse.solve(broken, transpose)
