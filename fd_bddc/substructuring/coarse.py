"""A coarse problem, assembled from one dense matrix a subdomain and solved by a PETSc KSP."""

import numpy as np
from petsc4py import PETSc

from fd_bddc.common.arrays import Floats, Indices, block_entries, interleave
from fd_bddc.common.collective import anywhere
from fd_bddc.common.petsc_failures import (
    MUMPS_WORKSPACES,
    mumps_lacks_memory,
    mumps_needs_workspace,
    reason_name,
    uses_mumps,
)
from fd_bddc.substructuring.errors import SingularOperatorError
from fd_bddc.substructuring.exchange import Restriction

_MUMPS_CONTROLS = {
    6: 0,  # No matching, which would tie the analysis to the first matrix's values.
    12: 1,  # Order the graph as it is: a node's fields stay together and give 2 x 2 pivots.
}


class CoarseProblem:
    """The sum of the subdomains' coarse matrices, as a PETSc matrix with a KSP.

    `restriction` lists each subdomain's coarse items in turn, and `sizes` says how many each has.
    The KSP takes its options from `prefix`, and is MUMPS by default.
    """

    def __init__(self, restriction: Restriction, sizes: Indices, prefix: str) -> None:
        self.restriction = restriction
        exchange, fields = restriction.exchange, restriction.fields
        self.comm = exchange.comm
        unknowns = interleave(exchange.global_numbers[restriction.numbers], fields)
        self.matrix = PETSc.Mat().create(self.comm)
        self.matrix.setSizes([(exchange.owned * fields, exchange.global_size * fields)] * 2, fields)
        self.matrix.setType("aij")
        self.matrix.setPreallocationCOO(
            *block_entries(unknowns.astype(PETSc.IntType), sizes * fields))
        self._x, self._b = self.matrix.createVecs()
        self._prefix = prefix
        #: The values of `symmetric` and `singular` that the KSP was made for.
        self._kind: tuple[bool, bool] | None = None
        self.ksp = PETSc.KSP()

    @property
    def is_direct(self) -> bool:
        return self.ksp.getType() == "preonly" and self.ksp.pc.getType() in ("lu", "cholesky")

    def factorise(self, local_matrices: Floats, symmetric: bool, singular: bool) -> None:
        """Assemble and factorise. The pattern and its analysis are kept from the last call."""
        symmetric = not anywhere(self.comm, not symmetric)
        self.matrix.setValuesCOO(local_matrices)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        if self._kind != (symmetric, singular):
            self._create_solver(symmetric, singular, MUMPS_WORKSPACES[0])
        self.ksp.setUp()
        for workspace in MUMPS_WORKSPACES[1:]:
            if mumps_needs_workspace(self.ksp.pc):
                self._create_solver(symmetric, singular, workspace)
                self.ksp.setUp()
        if anywhere(self.comm, self.ksp.pc.getFailedReason()):
            self._kind = None
            if mumps_lacks_memory(self.ksp.pc):
                raise MemoryError("MUMPS ran out of memory for fd_bddc's coarse problem. Raise "
                                  "fd_bddc_subdomain_size, which makes that problem smaller.")
            raise SingularOperatorError(
                "fd_bddc cannot factorise its coarse problem, so the operator is probably "
                "singular. Check the boundary conditions, or pass its nullspace.")

    def solve(self, broken: Floats, transpose: bool) -> Floats:
        """Assemble a broken right-hand side, solve, and return the solution broken."""
        if broken.ndim == 2:
            return np.column_stack([self.solve(column.copy(), transpose) for column in broken.T])
        self._b.array[:] = self.restriction.assemble(broken)
        (self.ksp.solveTranspose if transpose else self.ksp.solve)(self._b, self._x)
        if (reason := self.ksp.getConvergedReason()) < 0:
            raise SingularOperatorError(
                f"The coarse solve of fd_bddc ended with {reason_name(reason)}. Check the "
                "fd_bddc_coarse_ options, and that the right-hand side is finite.")
        return self.restriction.restrict(self._x.array_r)

    def _create_solver(self, symmetric: bool, singular: bool, workspace: int) -> None:
        self.ksp.destroy().create(self.comm)
        self.ksp.setOptionsPrefix(self._prefix)
        self.ksp.setOperators(self.matrix)
        self.ksp.setType("preonly")
        pc = self.ksp.pc
        pc.setType("cholesky" if symmetric else "lu")
        pc.setFactorSolverType("mumps")
        self.ksp.setFromOptions()
        if uses_mumps(pc):
            pc.setFactorSetUpSolverType()
            factor = pc.getFactorMatrix()
            for control, value in {**_MUMPS_CONTROLS, 14: workspace, 24: int(singular)}.items():
                factor.setMumpsIcntl(control, value)
            if singular:
                factor.setMumpsCntl(3, 1e-11)  # The size of a null pivot.
        self._kind = (symmetric, singular)
