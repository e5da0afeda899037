"""The paper's two-level preconditioner for the interface system."""

import warnings
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fd_bddc.common import Floats, anywhere, event
from fd_bddc.substructuring.accuracy import Verdict, verify_coarse
from fd_bddc.substructuring.coarse import CoarseProblem
from fd_bddc.substructuring.condensed_coarse import CondensedCoarseProblem
from fd_bddc.substructuring.errors import SingularOperatorError, TooFewConstraints
from fd_bddc.substructuring.exchange import Restriction
from fd_bddc.substructuring.layout import Constraints
from fd_bddc.substructuring.schur import SchurComplement

# A motion that is nearly free, and jumps by this fraction of its size between two subdomains, is
# no motion of the whole body. The constraints have left it free.
_TORN = 1e-3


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
    def update(self, weights: Floats, units: Floats, singular: bool) -> None:
        """Follow the local factors, with these averaging weights and units of the fields.

        `singular` says that the operator has a kernel, which MUMPS must then find.
        """
        local = self.schur.local
        self.weights = np.repeat(weights, local.fields)
        try:
            verdict = self._factorise_coarse(units, singular)
        except SingularOperatorError as error:
            raise TooFewConstraints(str(error), np.ones(local.interface.exchange.size, bool)) from None
        if verdict is None or (verdict.regular and verdict.usable):
            return
        self._require_no_tear(verdict.solution, units)
        if not verdict.usable:
            warnings.warn("fd_bddc finds the operator singular to working precision, so the "
                          "solution may be wrong or not unique. Check the boundary conditions, or "
                          "pass the whole nullspace.", RuntimeWarning, stacklevel=1)

    def apply(self, residual: Floats, transpose: bool) -> Floats:
        local, restriction = self.schur.local, self.schur.restriction
        broken = restriction.restrict(residual)
        broken *= self.weights
        primal = self._solve_coarse(local.restrict_to_primal(broken, transpose), transpose)
        local.solve_dual(broken, primal, transpose)
        broken *= self.weights
        return restriction.assemble(broken)

    def _factorise_coarse(self, units: Floats, singular: bool) -> Verdict | None:
        """By our own method if that proves right, else by PETSc. None if there is nothing to test."""
        local = self.schur.local
        symmetric = bool(local.symmetric.all())
        if not (singular or self._has_options) and self._condensed.factorise(symmetric):
            self.coarse = self._condensed
            verdict = verify_coarse(self.coarse.solve, self._primal, local, units)
            if verdict.stable and verdict.usable:
                return verdict
        self.coarse = self._assembled
        self.coarse.factorise(local.coarse_matrices, symmetric, singular)
        if singular or not self.coarse.is_direct:
            return None
        return verify_coarse(self.coarse.solve, self._primal, local, units)

    def _require_no_tear(self, primal: Floats, units: Floats) -> None:
        """Raise if the coarse function with these broken values jumps across the interface."""
        local, restriction = self.schur.local, self.schur.restriction
        broken = local.solve_dual(np.zeros_like(self.weights), primal, False)
        jump = broken - restriction.restrict(restriction.assemble(self.weights * broken))
        jump, size = ((abs(x).reshape(-1, local.fields) / units).max(axis=1) for x in (jump, broken))
        torn = ~(jump <= _TORN * local.comm.allreduce(size.max(initial=0), MPI.MAX))
        if anywhere(local.comm, torn):
            raise TooFewConstraints(
                "The primal constraints let fd_bddc's subdomains move against each other.",
                np.bincount(local.broken_nodes, torn, restriction.exchange.size) > 0)

    @event("BDDCCoarseSolve")
    def _solve_coarse(self, broken: Floats, transpose: bool) -> Floats:
        return self.coarse.solve(broken, transpose)
