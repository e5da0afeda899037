"""PETSc's sparse matrices, made from SciPy's and applied to NumPy's arrays."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from fd_bddc.common.arrays import Floats


def from_rows(comm: MPI.Comm, rows: sparse.sparray, columns: int) -> PETSc.Mat:
    """A PETSc matrix from the rank's `rows`, which have all columns.

    The rank owns `columns` entries of the vectors that the matrix multiplies.
    """
    rows = sparse.csr_array(rows, copy=True)
    rows.eliminate_zeros()
    rows.sort_indices()
    return PETSc.Mat().createAIJ(
        ((rows.shape[0], None), (columns, rows.shape[1])), comm=comm,
        csr=(rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data))


def sparse_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """The inverse of `from_rows`."""
    return sparse.csr_array(matrix.getValuesCSR()[::-1],
                            (matrix.getLocalSize()[0], matrix.getSize()[1]))


def on_ranks(comm: MPI.Comm, own: sparse.sparray) -> PETSc.Mat:
    """The matrix that couples no two ranks, and has each rank's `own` on its diagonal."""
    own, widths = sparse.csr_array(own), comm.allgather(own.shape[1])
    return from_rows(comm, sparse.csr_array((own.data, own.indices + sum(widths[:comm.rank]),
                                             own.indptr), (own.shape[0], sum(widths))),
                     own.shape[1])


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix.transpose(PETSc.Mat())


def combination(terms: Iterable[tuple[float, PETSc.Mat]]) -> PETSc.Mat:
    """Σ factor × matrix, in a new matrix. There must be a term."""
    (factor, first), *others = terms
    result = first.copy()
    result.scale(factor)
    for factor, matrix in others:
        if factor:
            result.axpy(factor, matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return result


def scaled(matrix: PETSc.Mat, left: Floats | None, right: Floats | None) -> PETSc.Mat:
    """diag(left) matrix diag(right), in a new matrix."""
    result, vectors = matrix.copy(), matrix.createVecs()[::-1]
    for vector, values in zip(vectors, (left, right), strict=True):
        vector.array_w[:] = 1 if values is None else values
    result.diagonalScale(*vectors)
    return result


class Products:
    """Multiplies arrays by any matrix that has the shape of a given one."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._vectors = matrix.createVecs()

    def add(self, matrix: PETSc.Mat, x: Floats, y: Floats, transpose: bool = False) -> None:
        """y += matrix x. Both are contiguous."""
        source, target = self._vectors[::-1] if transpose else self._vectors
        source.placeArray(x)
        target.placeArray(y)
        (matrix.multTransposeAdd if transpose else matrix.multAdd)(source, target, target)
        source.resetArray()
        target.resetArray()


class HessianBlock:
    """A block of the Lagrangian's Hessian, with a matrix for each step.

    `row` and `column` are the numbers of its two groups of unknowns. Steps may share a matrix. A
    block off the diagonal stands for its transpose too.
    """

    def __init__(self, row: int, column: int, matrices: Sequence[PETSc.Mat]) -> None:
        self.row, self.column, self.matrices = row, column, matrices

    def add_product(self, x: Floats, y: Floats, transpose: bool) -> None:
        """y += B x, or Bᵀ x, with each step's own matrix B. The arrays have a row for each step."""
        products, matrices = self._products, self.matrices
        if transpose and self._transpose:
            (products, matrices), transpose = self._transpose, False
        for matrix, source, target in zip(matrices, x, y, strict=True):
            products.add(matrix, source, target, transpose)

    def for_all_steps(self) -> PETSc.Mat:
        """The block-diagonal matrix, for arrays that run step by step on each rank."""
        first, steps = self.matrices[0], len(self.matrices)
        starts = np.asarray(first.getOwnershipRangesColumn(), np.int64)
        parts = []
        for n, matrix in enumerate(self.matrices):
            rows = sparse_rows(matrix)
            owner = np.searchsorted(starts, rows.indices, "right") - 1
            columns = rows.indices + (steps - 1) * starts[owner] + n * np.diff(starts)[owner]
            parts.append(sparse.csr_array((rows.data, columns, rows.indptr),
                                          (rows.shape[0], steps * rows.shape[1])))
        return from_rows(first.comm.tompi4py(), sparse.vstack(parts, "csr"),
                         steps * first.getLocalSize()[1])

    @cached_property
    def _transpose(self) -> tuple[Products, list[PETSc.Mat]] | None:
        """The transpose as a matrix of its own, whose products are quicker.

        None unless all steps share one matrix, since a copy for each would cost too much.
        """
        if any(matrix is not self.matrices[0] for matrix in self.matrices):
            return None
        return Products(matrix := transposed(self.matrices[0])), [matrix] * len(self.matrices)

    @cached_property
    def _products(self) -> Products:
        return Products(self.matrices[0])
