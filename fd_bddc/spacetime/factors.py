"""A sparse matrix, factorised by the fastest package that can."""

import numpy as np
from petsc4py import PETSc

from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.common.petsc_failures import (
    MUMPS_WORKSPACES,
    mumps_lacks_memory,
    mumps_needs_workspace,
)
from fd_bddc.spacetime.matrices import combination, transposed
from fd_bddc.substructuring.errors import SingularOperatorError

# A matrix that differs from its transpose by this share does so by round-off.
_SYMMETRIC = 1e-14
# Factors without pivots serve if they solve a test with a relative residual below this.
_STABLE = 1e-11
# With more and longer rows than this, as in 3D, MUMPS's dense blocks beat PETSc's own LU.
_FEW_ROWS, _SHORT_ROW = 3000, 10


class Factors:
    """The factors of a sparse matrix.

    On one rank, those of CHOLMOD or PETSc are quickest to use, but they do not pivot. So MUMPS is
    taken if they fail a test solve, on several ranks, and with `may_pivot_only`.

    Raises
    ------
    SingularOperatorError
        On every rank, if the matrix is singular.
    """

    def __init__(self, matrix: PETSc.Mat, may_pivot_only: bool = False) -> None:
        self._comm = comm = matrix.comm.tompi4py()
        self._x, self._b = matrix.createVecs()
        if comm.size == 1 and not may_pivot_only and self._without_pivots(matrix):
            return
        for workspace in MUMPS_WORKSPACES:
            pc = _factoriser(matrix, "lu", "mumps")
            pc.getFactorMatrix().setMumpsIcntl(14, workspace)
            pc.setUp()
            if not mumps_needs_workspace(pc):
                break
        if anywhere(comm, pc.getFailedReason()):
            if mumps_lacks_memory(pc):
                raise MemoryError("MUMPS ran out of memory. Use fewer steps or a coarser mesh.")
            raise SingularOperatorError("The matrix is singular.")
        self._factors = pc.getFactorMatrix()

    @property
    def bytes(self) -> float:
        """About how many bytes the factors take, on all ranks together."""
        return 12 * float(self._factors.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"])

    def solve(self, b: Floats, x: Floats, transpose: bool = False) -> None:
        """Solve for the right-hand side b, into x. They are two distinct, contiguous arrays."""
        self._b.placeArray(b)
        self._x.placeArray(x)
        (self._factors.solveTranspose if transpose else self._factors.solve)(self._b, self._x)
        self._b.resetArray()
        self._x.resetArray()

    def _without_pivots(self, matrix: PETSc.Mat) -> bool:
        """Factorise by CHOLMOD or by PETSc's LU, if one suits. False unless a test solve passes."""
        if not matrix.getDiagonal().array_r.all():
            return False
        skew = combination([(1, matrix), (-1, transposed(matrix))])
        is_symmetric = skew.norm() <= _SYMMETRIC * matrix.norm()
        if is_symmetric and PETSc.Sys.hasExternalPackage("suitesparse"):
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            pc = _factoriser(matrix, "cholesky", "cholmod")
        elif (rows := matrix.getSize()[0]) < _FEW_ROWS or (
                matrix.getInfo()["nz_used"] < _SHORT_ROW * rows):
            pc = _factoriser(matrix, "lu", "petsc")
        else:
            return False
        try:
            pc.setUp()
        except PETSc.Error:  # CHOLMOD raises if the matrix is not definite.
            return False
        if pc.getFailedReason():
            return False
        self._factors = pc.getFactorMatrix()
        x, b = matrix.createVecs()
        x.array_w[:] = np.random.default_rng(0).uniform(1, 2, x.getLocalSize())
        matrix.mult(x, b)
        self._factors.solve(b, x)
        residual = b.duplicate()
        matrix.mult(x, residual)
        return bool((residual - b).norm() <= _STABLE * b.norm())


def _factoriser(matrix: PETSc.Mat, kind: str, package: str) -> PETSc.PC:
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    pc.setType(kind)
    pc.setFactorSolverType(package)
    pc.setFactorSetUpSolverType()
    return pc
