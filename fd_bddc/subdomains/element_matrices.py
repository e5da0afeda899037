"""A form's element matrices, for any cells that are asked for. No global matrix is formed."""

from dataclasses import dataclass

import numpy as np
import ufl

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Indices, Mask
from fd_bddc.subdomains.fields import Fields
from fd_bddc.subdomains.submesh_fields import SubmeshFields


@dataclass(frozen=True)
class Spring:
    """A term in one cell's matrix that ties an unknown to zero."""

    cell: int
    rows: tuple[int, ...]
    """The rows of the cell's matrix that belong to the unknown's node, one for each field."""
    field: int
    """Which of these fields the unknown is."""
    forces: tuple[float, ...]
    """The entry that it adds to each of these rows, as a fraction of the row's largest."""

    def add_to(self, matrix: Floats) -> None:
        rows, column = list(self.rows), self.rows[self.field]
        # A definite matrix stays so. A zero on the diagonal is that of a multiplier.
        sign = 1 if matrix[column, column] > 0 else -1
        matrix[rows, column] += sign * np.multiply(self.forces, abs(matrix[rows]).max(axis=1))


class ElementMatrices:
    """The matrix of each owned cell, with the terms of its boundary facets added in.

    Cell integrals are evaluated on demand. Other integrals are few, so their sums are stored.
    """

    def __init__(self, form: ufl.Form, fields: Fields, size: int,
                 parameters: dict[str, object] | None) -> None:
        """A matrix has `size` rows."""
        self.size, self.cells = size, _firedrake.owned_cells(fields.mesh)
        self.submesh_fields = SubmeshFields(form, fields, parameters) if fields.on_submesh else None
        kernels = _firedrake.element_kernels(form, fields.on_mesh, fields.on_mesh, parameters)
        self._cell_kernels = [k for k in kernels if k.runs_over_cells_of(fields.mesh)]
        self._others = [(k, *k.entities_and_cells(fields.mesh))
                        for k in kernels if k not in self._cell_kernels]

        targets = [cells for _, _, cells in self._others]
        if self.submesh_fields:
            targets.append(self.submesh_fields.parents)
        self._facet_cells = np.concatenate([np.empty(0, int), *targets])
        self._points: list[tuple[Indices, Floats]] = []
        self._stored: Floats
        self._store_in(self._facet_cells)
        #: What the cell integrals read. It must be current on the ghosts when they are evaluated.
        self.inputs = [source for kernel in self._cell_kernels for source in kernel.inputs]
        self._springs: list[Spring] = []
        #: The cells whose springs or point terms have come or gone since the last `refresh`.
        self._stale: set[int] = set()
        #: A factor for each entry of a matrix, which changes the units of its rows and columns.
        self.scales: Floats | None = None

    @property
    def special_cells(self) -> Indices:
        """The cells whose matrices hold more than cell integrals: facet terms, points or springs.
        """
        return np.append(self._stored_cells, np.array([s.cell for s in self._springs], int))

    def attach(self, springs: list[Spring]) -> None:
        """Add these springs to the matrices, in place of any earlier ones."""
        self._stale |= {spring.cell for spring in {*springs} ^ {*self._springs}}
        self._springs = springs

    def add_points(self, terms: list[tuple[Indices, Floats]]) -> None:
        """Add these matrices to those of their cells, in place of any earlier ones."""
        before, self._points = self._points, [term for term in terms if term[1].any()]
        old, new = (np.concatenate([self._facet_cells, *(cells for cells, _ in points)])
                    for points in (before, self._points))
        if not np.array_equal(old, new):
            self._stale.update(old.tolist())
            self._store_in(new)

    def refresh(self) -> Mask | bool:
        """Evaluate all terms but the cell integrals. Returns the cells in which they changed."""
        terms = [kernel.evaluate(entities) for kernel, entities, _ in self._others]
        if self.submesh_fields:
            terms.append(self.submesh_fields.eliminate())
        terms += [matrices for _, matrices in self._points]
        if not (terms or self._stale):
            return False
        changed = np.zeros(self.cells, bool)
        changed[list(self._stale)] = True
        self._stale.clear()
        if terms:
            stored = np.zeros_like(self._stored)
            np.add.at(stored, self._targets, np.concatenate(terms))
            changed[self._stored_cells] |= (stored != self._stored).any(axis=(1, 2))
            self._stored = stored
        return changed

    def in_own_units(self, cells: Indices) -> Floats:
        """The matrices of some cells as of the last `refresh`, without `scales` and springs."""
        return self._add_integrals(np.zeros((len(cells), self.size, self.size)), cells)

    def fill(self, zeros: Floats, cells: Indices) -> Floats:
        """Put the matrices of some cells at the start of `zeros`. Threads may call it."""
        matrices = self._add_integrals(zeros, cells)
        if self.scales is not None:
            matrices[:len(cells)] *= self.scales
        for spring in self._springs:
            for row in np.flatnonzero(cells == spring.cell):
                spring.add_to(matrices[row])
        return matrices

    def _store_in(self, cells: Indices) -> None:
        """Make room for the sums of terms that belong to these cells."""
        self._stored_cells, self._targets = np.unique(cells, return_inverse=True)
        self._stored = np.zeros((len(self._stored_cells), self.size, self.size))
        self._stored_index = np.full(self.cells if len(cells) else 0, -1, np.int32)
        self._stored_index[self._stored_cells] = np.arange(len(self._stored_cells))

    def _add_integrals(self, matrices: Floats, cells: Indices) -> Floats:
        for kernel in self._cell_kernels:
            kernel.add_to(matrices, cells)
        if len(self._stored):
            index = self._stored_index.take(cells)
            rows = np.flatnonzero(index >= 0)
            matrices[rows] += self._stored[index[rows]]
        return matrices
