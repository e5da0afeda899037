"""Adds the terms at points to the matrix that Firedrake makes of a form."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from fd_bddc import _firedrake
from fd_bddc.common.structure import PointMatrices
from fd_bddc.newton.linear.layout import Layout


def with_points(matrix: PETSc.Mat, points: Sequence[PointMatrices], layout: Layout,
                bcs: Sequence[fd.DirichletBC]) -> PETSc.Mat:
    """A new matrix: `matrix` plus the element matrices of the `points`.

    It is assembled if `matrix` is. Otherwise it can only be applied.
    """
    numbers = fd.Function(layout.space)
    _firedrake.set_values(numbers, np.arange(*matrix.getOwnershipRange()))
    for bc in bcs:
        bc.set(numbers, -1)  # PETSc ignores entries with a negative index.
    entries = []
    for term in points:
        unknowns = _firedrake.values_in_cells(numbers, term.cells,
                                              layout.continuous_fields)[:, term.rows]
        entries.append(np.reshape(np.broadcast_arrays(
            unknowns[:, :, None], unknowns[:, None, :], term.matrices), (3, -1)))
    rows, columns, values = np.hstack(entries)
    extra = PETSc.Mat().create(matrix.comm)
    extra.setSizes(matrix.sizes)
    extra.setBlockSize(matrix.getBlockSize())
    extra.setType("aij")
    extra.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    extra.setValuesCOO(values)
    if not matrix.getType().endswith("aij"):
        return PETSc.Mat().createPython(matrix.sizes, _Sum(matrix, extra), comm=matrix.comm)
    total = matrix.copy()
    total.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    total.axpy(1, extra, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return total


class _Sum:
    """The Python context of a PETSc Mat that applies the sum of two others."""

    def __init__(self, matrix: PETSc.Mat, extra: PETSc.Mat) -> None:
        self._matrix, self._extra = matrix, extra

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.mult(x, y)
        self._extra.multAdd(x, y, y)

    multTranspose = mult  # Newton's matrices are symmetric.
