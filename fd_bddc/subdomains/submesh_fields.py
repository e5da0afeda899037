"""Eliminates discontinuous fields that live on a submesh, such as a boundary control."""

import numpy as np
import ufl

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.collective import anywhere
from fd_bddc.subdomains.fields import Fields
from fd_bddc.subdomains.refusals import refusal
from fd_bddc.substructuring.errors import SingularOperatorError


class SubmeshFields:
    """The discontinuous fields on a submesh, which are eliminated cell by cell.

    Each cell of the submesh couples to one cell of the mesh, its parent. With the parent's unknowns
    first, it adds the matrix [[0, B], [C, D]].
    """

    def __init__(self, form: ufl.Form, fields: Fields,
                 parameters: dict[str, object] | None) -> None:
        inner, outer = fields.on_submesh, fields.on_mesh
        submesh = fields.space[inner[0]].mesh()
        self._comm = submesh.comm
        #: The cell of the mesh under each owned cell of the submesh.
        self.parents = _firedrake.parent_cells(submesh, fields.mesh)
        cells = _firedrake.owned_cells(fields.mesh)
        if anywhere(self._comm, (self.parents < 0) | (self.parents >= cells)):
            raise refusal("a submesh whose cells are not on the ranks of their parents")
        self._own = fields.cell_unknowns(inner)
        self._coupled = fields.cell_unknowns(outer, self.parents)
        self._blocks = [
            ((len(self._own), rows.shape[1], columns.shape[1]),
             [(kernel, *kernel.entities_and_cells(submesh))
              for kernel in _firedrake.element_kernels(form, test, trial, parameters)])
            for test, rows, trial, columns in [(outer, self._coupled, inner, self._own),
                                               (inner, self._own, outer, self._coupled),
                                               (inner, self._own, inner, self._own)]]

    def eliminate(self) -> Floats:
        """Evaluate the blocks. Returns −B D⁻¹ C, to be added to the parents' matrices."""
        B, C, D = blocks = [np.zeros(shape) for shape, _ in self._blocks]
        for block, (_, kernels) in zip(blocks, self._blocks, strict=True):
            for kernel, entities, cells in kernels:
                block[cells] += kernel.evaluate(entities)
        inverse = _invert(D)
        if anywhere(self._comm, ~np.isfinite(inverse)):
            raise SingularOperatorError(
                "fd_bddc cannot eliminate the fields on the submesh: their block is singular or "
                "not finite in a cell. Give each of their rows a diagonal term, or use "
                "pc_type: lu.")
        self._factors = {False: (B, C, inverse),
                         True: tuple(block.swapaxes(1, 2) for block in (C, B, inverse))}
        return -B @ inverse @ C

    def condense(self, work: Floats, transpose: bool) -> None:
        """Move the right-hand side of these fields to the others."""
        B, _, inverse = self._factors[transpose]
        np.subtract.at(work, self._coupled, (B @ inverse @ work[self._own][..., None])[..., 0])

    def extend(self, work: Floats, transpose: bool) -> None:
        """Solve for these fields, given the solution for the others."""
        _, C, inverse = self._factors[transpose]
        load = work[self._own][..., None] - C @ work[self._coupled][..., None]
        work[self._own] = (inverse @ load)[..., 0]

    def uncondensed(self, cells: Indices) -> tuple[Indices, Floats]:
        """The matrices that undo the elimination in some parent cells, after their unknowns.

        Added to the parents' matrices, they give those of the form itself.
        """
        chosen = np.isin(self.parents, cells)
        B, C, inverse = (block[chosen] for block in self._factors[False])
        return (np.hstack([self._coupled[chosen], self._own[chosen]]),
                np.block([[B @ inverse @ C, B], [C, _invert(inverse)]]))


def _invert(blocks: Floats) -> Floats:
    """Inverses, not finite where there is none."""
    if blocks.shape[1] == 2:
        # Cramer's rule keeps the exact zero that an active control leaves in the adjoint's block.
        (a, b), (c, d) = blocks.transpose(1, 2, 0)
        with np.errstate(all="ignore"):
            return (np.array([[d, -b], [-c, a]]) / (a * d - b * c)).transpose(2, 0, 1)
    try:
        return np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        return np.full_like(blocks, np.nan)
