"""The default coarse solver: a direct method in which each rank does its own share."""

import numpy as np
from petsc4py import PETSc

from fd_bddc.common.arrays import Floats, interleave, offsets
from fd_bddc.common.collective import anywhere, together
from fd_bddc.substructuring.coarse import CoarseProblem
from fd_bddc.substructuring.exchange import Restriction
from fd_bddc.substructuring.local_solvers import LocalSolvers

_NO_MEMORY = ("fd_bddc ran out of memory for its coarse problem. Raise fd_bddc_subdomain_size, "
              "which makes that problem smaller.")


class CondensedCoarseProblem:
    """Each rank eliminates the coarse unknowns that it alone touches, by nested dissection.

    What remains, with one dense matrix a rank, is the `CoarseProblem` between the ranks.
    """

    def __init__(self, restriction: Restriction, local: LocalSolvers, prefix: str) -> None:
        self.restriction, self._local = restriction, local
        exchange = restriction.exchange
        shared = exchange.combine(np.ones(exchange.size, np.int32)) > 1
        kept = np.flatnonzero(shared)
        self._kept = interleave(kept, local.fields)
        self._between_ranks = None if not anywhere(local.comm, shared) else CoarseProblem(
            Restriction(exchange.select(kept), np.arange(len(kept)), local.fields),
            np.array([len(kept)]), prefix)

        self._kernels = local.kernels
        with together(local.comm, _NO_MEMORY):
            self._handle = self._kernels.create_coarse(
                local.fields, offsets(local.primal_sizes), restriction.numbers,
                local.shapes.centres, shared, local.late_constraints)

    @property
    def ksp(self) -> PETSc.KSP | None:
        """The solver between the ranks, if there is one."""
        return self._between_ranks.ksp if self._between_ranks else None

    def factorise(self, symmetric: bool) -> bool:
        """Factorise the present coarse matrices. False, on all ranks, if a pivot was too small."""
        local, schur = self._local, np.empty(len(self._kept) ** 2)
        with together(local.comm, _NO_MEMORY):
            sound = self._kernels.factorise_coarse(
                self._handle, local.coarse_matrices, symmetric, local.matrices.diagonal_size,
                schur)
        if anywhere(local.comm, not sound):
            return False
        if self._between_ranks:
            self._between_ranks.factorise(schur, symmetric, singular=False)
        return True

    def solve(self, broken: Floats, transpose: bool) -> Floats:
        """Assemble a broken right-hand side, solve, and return the solution broken."""
        vector = self.restriction.sum_on_rank(broken)
        self._kernels.sweep_coarse(self._handle, True, transpose, vector)
        if self._between_ranks:
            vector[self._kept] = self._between_ranks.solve(vector[self._kept], transpose)
        self._kernels.sweep_coarse(self._handle, False, transpose, vector)
        return self.restriction.restrict_on_rank(vector)
