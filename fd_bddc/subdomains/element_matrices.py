"""Streams a form's element matrices, a few subdomains at a time. No global matrix is formed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import ufl

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Indices, Mask, offsets, ranges
from fd_bddc.common.events import event
from fd_bddc.common.fingerprint import fingerprint
from fd_bddc.subdomains.fields import Fields
from fd_bddc.subdomains.submesh_fields import SubmeshFields
from fd_bddc.substructuring.local_solvers import LocalSolvers

_BATCH_BYTES = 1 << 20  # A batch should stay in cache until it is consumed.


@dataclass(frozen=True)
class Spring:
    """A term in one cell's matrix that ties an unknown to zero."""

    cell: int
    rows: tuple[int, ...]
    """Of the fields at the unknown's node."""
    field: int
    forces: tuple[float, ...]
    """On each of these rows, as a fraction of the row's own entries."""

    def add_to(self, matrix: Floats) -> None:
        rows, column = list(self.rows), self.rows[self.field]
        # A definite matrix stays so. A zero on the diagonal is that of a multiplier.
        sign = 1 if matrix[column, column] > 0 else -1
        matrix[rows, column] += sign * np.multiply(self.forces, abs(matrix[rows]).max(axis=1))


class _Memory:
    """What a kernel's input held when it was last read, in little space.

    Indicators are kept as truth values. Of coordinates, which seldom move, a fingerprint will do.
    """

    def __init__(self, source: _firedrake.KernelInput) -> None:
        self._source = source
        #: The input itself, and no copy.
        self.values = source.values()
        self._kept = self._compress()

    def update(self, changed: Mask) -> bool:
        """Read the input, and mark the cells in which it is not what it was. True if it is new."""
        self.values, nodes = self._source.values(), self._source.nodes
        if isinstance(self._kept, bytes):
            before, self._kept = self._kept, self._compress()
            changed |= (moved := before != self._kept)
            return moved
        if not (differs := self.values != self._kept).any():
            return False
        self._kept = self._compress()
        differs = differs.reshape(len(differs), -1).any(axis=1)
        for corner in () if nodes is None else nodes.T:
            changed |= differs[corner]
        changed |= nodes is None
        return True

    def _compress(self) -> bytes | Mask | Floats:
        if self._source.relative:
            return fingerprint(self.values)
        truth = self.values == 1
        binary = np.count_nonzero(truth) == np.count_nonzero(self.values != 0)
        return truth if binary else self.values.copy()


class ElementMatrices:
    """The matrix of each owned cell, with the terms of its boundary facets added in.

    Cell integrals are evaluated on demand. Other integrals are few, so their sums are stored.
    """

    def __init__(self, form: ufl.Form, fields: Fields,
                 parameters: dict[str, object] | None) -> None:
        self.size = fields.cell_unknowns(fields.on_mesh, slice(0)).shape[1]
        self.cells = _firedrake.owned_cells(fields.mesh)
        self.submesh_fields = SubmeshFields(form, fields, parameters) if fields.on_submesh else None
        kernels = _firedrake.element_kernels(form, fields.on_mesh, fields.on_mesh, parameters)
        self._cell_kernels = [k for k in kernels if k.runs_over_cells_of(fields.mesh)]
        self._others = [(k, *k.entities_and_cells(fields.mesh))
                        for k in kernels if k not in self._cell_kernels]

        targets = [cells for _, _, cells in self._others]
        if self.submesh_fields:
            targets.append(self.submesh_fields.parents)
        self._stored_cells, self._targets = np.unique(
            np.concatenate([np.empty(0, int), *targets]), return_inverse=True)
        self._stored = np.zeros((len(self._stored_cells), self.size, self.size))
        self._stored_index = np.full(self.cells if targets else 0, -1, np.int32)
        self._stored_index[self._stored_cells] = np.arange(len(self._stored_cells))
        self._inputs = [source for kernel in self._cell_kernels for source in kernel.inputs]
        self._seen: dict[int, _Memory] = {}
        self._labels: dict[int, Indices] = {}
        self._springs: list[Spring] = []
        self._sprung: set[int] = set()
        #: A factor for each entry of a matrix, which changes the units of its rows and columns.
        self.factors: Floats | None = None

    def forget(self) -> None:
        """Make the next `refresh` report every cell."""
        self._seen.clear()
        self._labels.clear()

    def attach(self, springs: list[Spring]) -> None:
        """Add these springs to the matrices, in place of any earlier ones."""
        self._sprung |= {spring.cell for spring in {*springs} ^ {*self._springs}}
        self._springs = springs

    @event("BDDCFindChanges")
    def refresh(self) -> Mask:
        """Read the form's coefficients. Returns the cells whose matrices may have changed."""
        changed = np.full(self.cells, not self._seen)
        changed[list(self._sprung)] = True
        self._sprung.clear()
        for index, source in enumerate(self._inputs):
            if index not in self._seen:
                self._seen[index] = _Memory(source)
            elif not self._seen[index].update(changed):
                continue
            self._labels.pop(index, None)

        terms = [kernel.evaluate(entities) for kernel, entities, _ in self._others]
        if self.submesh_fields:
            terms.append(self.submesh_fields.eliminate())
        if terms:
            stored = np.zeros_like(self._stored)
            np.add.at(stored, self._targets, np.concatenate(terms))
            changed[self._stored_cells] |= (stored != self._stored).any(axis=(1, 2))
            self._stored = stored
        return changed

    @event("BDDCFindTwins")
    def kinds(self, local: LocalSolvers, subdomain: Indices) -> Indices:
        """Number the subdomains so that those of one kind have equal element matrices.

        That is read from the inputs of the kernels, as of the last `refresh`.
        """
        if not local.alike:
            return np.arange(local.count)
        for index, source in enumerate(self._inputs):
            if index not in self._labels and source.nodes is not None:
                self._labels[index] = local.twins(source.nodes, self._seen[index].values,
                                                  source.relative)
        kinds = np.zeros(local.count, np.int64)
        special = [*self._stored_cells, *(spring.cell for spring in self._springs)]
        alone = subdomain[special] if self._labels else np.arange(local.count)
        kinds[alone] = 1 + alone
        for labels in self._labels.values():
            _, kinds = np.unique(kinds * local.count + labels, return_inverse=True)
        return kinds

    def in_own_units(self, cells: Indices) -> Floats:
        """The matrices of some cells as of the last `refresh`, without `factors` and springs."""
        return self._add_integrals(np.zeros((len(cells), self.size, self.size)), cells)

    def batches(self, subdomains: Indices, cells: Indices,
                first_cell: Indices) -> Iterator[tuple[Indices, Floats]]:
        """Yield some of the subdomains with their matrices, which the consumer must clear.

        Subdomain i has the cells ``cells[first_cell[i]:first_cell[i + 1]]``.
        """
        sizes = np.diff(first_cell)[subdomains]
        starts = offsets(sizes)
        batch_cells = max(_BATCH_BYTES // (8 * self.size ** 2), 1)
        scratch = np.zeros((batch_cells + sizes.max(initial=0), self.size, self.size))
        bounds = [*np.flatnonzero(np.diff(starts[:-1] // batch_cells, prepend=-1)), len(sizes)]
        for first, last in zip(bounds, bounds[1:], strict=False):
            batch = subdomains[first:last]
            yield batch, self._fill(scratch, cells[ranges(first_cell[batch], sizes[first:last])])

    def _fill(self, zeros: Floats, cells: Indices) -> Floats:
        matrices = self._add_integrals(zeros, cells)
        if self.factors is not None:
            matrices[:len(cells)] *= self.factors
        for spring in self._springs:
            for row in np.flatnonzero(cells == spring.cell):
                spring.add_to(matrices[row])
        return matrices

    @event("BDDCElements")
    def _add_integrals(self, matrices: Floats, cells: Indices) -> Floats:
        for kernel in self._cell_kernels:
            kernel.add_to(matrices, cells)
        if len(self._stored):
            index = self._stored_index.take(cells)
            rows = np.flatnonzero(index >= 0)
            matrices[rows] += self._stored[index[rows]]
        return matrices
