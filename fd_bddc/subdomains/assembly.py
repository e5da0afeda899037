"""Keeps the local matrices equal to a form, by assembling what has changed and no more."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import ufl

from fd_bddc.common import threads
from fd_bddc.common.arrays import Floats, Indices, Mask, offsets, ranges
from fd_bddc.common.collective import together
from fd_bddc.common.events import event
from fd_bddc.common.structure import PointMatrices
from fd_bddc.subdomains.element_matrices import ElementMatrices, Spring
from fd_bddc.subdomains.fields import Fields
from fd_bddc.subdomains.inputs import Inputs
from fd_bddc.substructuring.errors import NO_MEMORY
from fd_bddc.substructuring.local_matrices import LocalMatrices, Part
from fd_bddc.substructuring.subdomain_shapes import SubdomainShapes

_BATCH_BYTES = 1 << 20  # A batch should stay in cache until it is consumed.
_BLOCKS = (Part.STATE_OPERATOR, Part.MISFIT, Part.CONTROL)


class Assembly:
    """The element matrices of a form, or of the `blocks` that a `Structure` declares for it.

    `refresh` finds the cells whose matrices have changed, and `update` assembles their subdomains.
    """

    def __init__(self, form: ufl.Form, blocks: Sequence[ufl.Form] | None, fields: Fields,
                 parameters: dict[str, object] | None) -> None:
        self._fields, self.size = fields, len(fields.positions())
        #: The rows of a whole element matrix that belong to the state, and to the adjoint.
        self._halves: Sequence[Indices] = []
        if blocks and not fields.has_discontinuous:
            self._halves = [np.sort(rows, None) for rows in np.hsplit(fields.nodal_rows(), 2)]
            self._parts = {part: ElementMatrices(block, fields, self.size // 2, parameters)
                           for part, block in zip(_BLOCKS, blocks, strict=True)}
        else:
            self._parts = {Part.WHOLE: ElementMatrices(form, fields, self.size, parameters)}
        self._first = next(iter(self._parts.values()))
        self.cells, self.submesh_fields = self._first.cells, self._first.submesh_fields
        self._inputs = Inputs(source for part in self._parts.values() for source in part.inputs)
        #: For each part, the cells whose matrices have changed since the last `update`.
        self._changed: dict[Part, Mask | bool] = dict.fromkeys(self._parts, True)

    def matrices_on(self, shapes: SubdomainShapes) -> LocalMatrices:
        """Empty local matrices on these subdomains, for `update` to fill."""
        if not self._halves:
            return LocalMatrices(shapes, self._fields.positions(), declared=False)
        rows = np.hsplit(self._fields.nodal_rows(), 2)[0].ravel()
        return LocalMatrices(shapes, np.searchsorted(self._halves[0], rows), declared=True)

    def attach(self, springs: list[Spring]) -> None:
        """Add these springs to a whole form's matrices, in place of any earlier ones."""
        assert not (springs and self._halves)
        self._first.attach(springs)

    def add_points(self, points: Sequence[PointMatrices]) -> None:
        """Add these terms to the matrices, in place of any earlier ones."""
        halves = self._halves or [np.arange(self.size)] * 2
        blocks = [(1, 0), (0, 0), (1, 1)] if self._halves else [(0, 0)]
        for elements, (test, trial) in zip(self._parts.values(), blocks, strict=True):
            terms: list[tuple[Indices, Floats]] = []
            for term in points:
                whole = np.zeros((len(term.cells), self.size, self.size))
                whole[:, term.rows[:, None], term.rows] = term.matrices
                terms.append((term.cells, whole[:, halves[test][:, None], halves[trial]]))
            elements.add_points(terms)

    def set_units(self, units: Floats | None) -> None:
        """From now on, multiply row i and column i of each element matrix by ``units[i]``.

        The rows are those of the whole form. None restores the form's own matrices.
        """
        if units is not None and self._halves:
            units = units[self._halves[0]]
        for part, elements in self._parts.items():
            elements.scales = None if units is None else np.outer(units, units)
            self._changed[part] = True

    def forget(self) -> None:
        """Make the next `update` assemble every subdomain."""
        self._inputs.forget()
        self._changed = dict.fromkeys(self._parts, True)

    @event("BDDCFindChanges")
    def refresh(self) -> None:
        """Read the form's coefficients, and note the cells in which they changed. Collective."""
        changes = self._inputs.refresh()
        for part, elements in self._parts.items():
            for cells in elements.refresh(), *(changes[source.key] for source in elements.inputs):
                if cells is not False and self._changed[part] is not True:
                    self._changed[part] = cells is True or self._changed[part] | cells

    def in_own_units(self, cells: Indices) -> Floats:
        """The whole form's matrices in some cells at the last `refresh`, with no units or springs.
        """
        found = [elements.in_own_units(cells) for elements in self._parts.values()]
        if not self._halves:
            return found[0]
        (A, L, N), order = found, np.argsort(np.concatenate(self._halves))
        return np.block([[L, A.swapaxes(1, 2)], [A, N]])[:, order[:, None], order]

    @event("BDDCLocalAssemble")
    def update(self, matrices: LocalMatrices, subdomain: Indices) -> bool:
        """Assemble the subdomains in which `refresh` has found a change. Collective.

        `subdomain` gives that of each cell. Returns whether any of the rank's cells had changed.
        """
        shapes, any_changed = matrices.shapes, False
        with together(shapes.comm, NO_MEMORY):
            for part, cells in self._changed.items():
                changed = np.full(shapes.count, cells is True)
                if not isinstance(cells, bool):
                    changed[subdomain[cells]] = True
                if changed.any():
                    any_changed = True
                    twins = self._twins(self._parts[part], shapes, subdomain, changed)
                    new = np.unique(twins[changed & changed[twins]])
                    threads.for_each(partial(self._assemble, matrices, part),
                                     self._batches(shapes, new))
                    matrices.adopt(part, twins)
        matrices.finish()
        self._changed = dict.fromkeys(self._parts, False)
        return any_changed

    @event("BDDCFindTwins")
    def _twins(self, elements: ElementMatrices, shapes: SubdomainShapes, subdomain: Indices,
               changed: Mask) -> Indices:
        """For each changed subdomain, the one whose matrix it takes. Others keep their own.

        Subdomains are of one kind if their element kernels read equal values. Only one of each kind
        is assembled, and none if the kind has an unchanged subdomain.
        """
        own = np.arange(shapes.count)
        keys = dict.fromkeys(source.key for source in elements.inputs if source.nodes is not None)
        if not (shapes.alike and keys):
            return own
        kinds, alone = np.zeros(shapes.count, np.int64), subdomain[elements.special_cells]
        kinds[alone] = 1 + alone
        for key in keys:
            _, kinds = np.unique(kinds * shapes.count + self._inputs.labels(key, shapes),
                                 return_inverse=True)
        order = np.lexsort((changed, kinds))
        return np.where(changed, order[np.searchsorted(kinds[order], kinds)], own)

    def _batches(self, shapes: SubdomainShapes, subdomains: Indices) -> list[Indices]:
        """Split subdomains into batches whose element matrices take about `_BATCH_BYTES`."""
        starts = offsets(np.diff(shapes.first_cell)[subdomains])[:-1]
        cells = max(_BATCH_BYTES // (8 * self._first.size ** 2), 1)
        return np.split(subdomains, np.flatnonzero(np.diff(starts // cells, prepend=-1)))[1:]

    def _assemble(self, matrices: LocalMatrices, part: Part, batches: Iterator[Indices]) -> None:
        shapes, elements, zeros = matrices.shapes, self._parts[part], np.zeros((0, 0, 0))
        for batch in batches:
            first = shapes.first_cell[batch]
            cells = shapes.cells.take(ranges(first, shapes.first_cell[batch + 1] - first))
            if len(zeros) < len(cells):
                zeros = np.zeros((len(cells) * 5 // 4, elements.size, elements.size))
            matrices.assemble(part, batch, elements.fill(zeros, cells))
