"""Sorts a form's fields by how they are eliminated, and numbers their unknowns."""

from collections.abc import Hashable, Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from fd_bddc import _firedrake
from fd_bddc._firedrake import Space
from fd_bddc.common.arrays import Floats, Indices, Mask, interleave, offsets
from fd_bddc.common.collective import anywhere
from fd_bddc.subdomains.nodes import Nodes
from fd_bddc.subdomains.refusals import check_supported, refusal
from fd_bddc.substructuring.layout import Cells

_ALL = slice(None)


class Fields:
    """The unknowns of a form on one rank, and the *work vector* that holds them.

    Continuous fields come first in it, node by node, with room for ghosts. The discontinuous
    fields follow in turn; `on_submesh` lists those that live on another mesh, such as a boundary.
    """

    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC]) -> None:
        check_supported(form, bcs)
        self.space = form.arguments()[0].function_space()
        spaces = list(self.space)
        self.continuous = [i for i, V in enumerate(spaces) if not V.finat_element.is_dg()]
        if not self.continuous:
            raise refusal("a form with no continuous field to carry the interface",
                          "Use pc_type: bjacobi or lu")
        self.mesh = spaces[self.continuous[0]].mesh()
        if any(spaces[i].mesh() is not self.mesh for i in self.continuous):
            raise refusal("continuous fields on different meshes",
                          "Use it on the blocks of pc_type: fieldsplit, or use pc_type: lu")
        self.nodes = Nodes({i: spaces[i] for i in self.continuous})
        #: A space of the highest degree.
        self.nodal_space = self.nodes.groups[0].space
        tables = [(_firedrake.cell_nodes(spaces[i]), _firedrake.cell_nodes(group.space))
                  for group in self.nodes.groups for i in group.members[1:]]
        if anywhere(self.mesh.comm, [not (np.may_share_memory(*pair) or np.array_equal(*pair))
                                     for pair in tables]):
            raise refusal("continuous fields whose variants number a cell's nodes differently",
                          "Give them the same variant, or use pc_type: lu")
        self.has_discontinuous = len(self.continuous) < len(spaces)
        self.on_mesh = [i for i, U in enumerate(spaces) if U.mesh() is self.mesh]
        self.on_submesh = [i for i in range(len(spaces)) if i not in self.on_mesh]
        self._in_cells = [i for i in self.on_mesh if i not in self.continuous]
        if len({spaces[i].mesh() for i in self.on_submesh}) > 1:
            raise refusal("fields on more than one submesh", "Join the submeshes into one")

        self.exchange, self.count = self.nodes.exchange, self.nodes.count
        self._nodal_size = self.exchange.size * self.count
        sizes = np.array([_firedrake.owned_nodes(U) * U.block_size for U in spaces])
        starts = offsets(sizes)
        self._in_vector = [slice(*starts[i:i + 2]) for i in range(len(spaces))]
        sizes[self.continuous] = 0
        self._work_starts = self._nodal_size + offsets(sizes)
        self.work_size = int(self._work_starts[-1])
        #: Whether a rank's part of a PETSc vector can serve as the work vector.
        self.in_place = len(spaces) == 1 and self.exchange.size == self.exchange.owned
        #: (nodes, continuous fields): whether there is a Dirichlet condition.
        self.fixed = self._find_fixed(bcs)
        self._fixed_unknowns = np.flatnonzero(self.fixed)

    def cell_unknowns(self, fields: Sequence[int], cells: Indices | slice = _ALL) -> Indices:
        """For each owned cell, the places in a work vector of the unknowns of some `fields`.

        They are in the order of an element matrix.
        """
        columns: list[Indices] = []
        for i in fields:
            nodes = _firedrake.cell_nodes(self.space[i])[cells]
            if i in self.continuous:
                group, own = self.nodes.place(i)
                places = group.numbers(nodes)[..., None] * self.count + np.arange(self.count)[own]
                columns.append(places.reshape(len(nodes), places.shape[1] * places.shape[2]))
            else:
                columns.append(interleave(nodes, self.space[i].block_size)
                               + int(self._work_starts[i]))
        return np.hstack(columns)

    def nodal_rows(self) -> Indices:
        """The row of an element matrix for each of a cell's nodes, and each field."""
        rows = self._element_rows()
        return np.vstack([np.hstack([
            rows[i].reshape(-1, self.space[i].block_size // group.copies) for i in group.members])
            for group in self.nodes.groups])

    def positions(self) -> Indices:
        """The row of an element matrix for each (node, field), then each discontinuous unknown."""
        rows = self._element_rows()
        return np.concatenate([self.nodal_rows().ravel(), *(rows[i] for i in self._in_cells)])

    def signature(self) -> Hashable:
        """A key that is equal for forms on one mesh with the same elements and Dirichlet nodes."""
        return (tuple(V.ufl_element() for V in self.space), tuple(self.on_mesh),
                self._work_starts.tobytes(), self._fixed_unknowns.tobytes())

    def cells(self, coordinates: fd.Function, late_groups: Mask) -> Cells:
        """The rank's own cells, as the local solvers take them."""
        nodes, own = self.nodes.in_cells(), self._in_cells
        late = np.zeros(len(self.fixed), bool)
        for group, is_late in zip(self.nodes.groups, late_groups, strict=True):
            late[group.owned] = late[group.ghosts] = is_late
        return Cells(
            nodes=nodes,
            unknowns=self.cell_unknowns(own) if own else np.empty((len(nodes), 0), int),
            coordinates=self.at_nodes(coordinates), fixed=self.fixed, late=late)

    def in_own_cells(self) -> Mask:
        """Whether each node lies in one of the rank's own cells."""
        return np.bincount(self.nodes.in_cells().ravel(), minlength=self.exchange.size) > 0

    def in_a_cell(self, node: int) -> tuple[int, tuple[int, ...]]:
        """One of the rank's cells at a node, and the rows of the node's fields in its matrix."""
        cell, place = np.argwhere(self.nodes.in_cells() == node)[0]
        return int(cell), tuple(self.nodal_rows()[place].tolist())

    def on_boundary(self) -> Mask:
        """Whether each node lies on the boundary of the mesh. Collective."""
        marks = np.zeros(self.exchange.size, np.int32)
        for group in self.nodes.groups:
            marks[group.numbers(_firedrake.boundary_nodes(group.space))] = 1
        return self.exchange.combine(marks, MPI.MAX) > 0

    def at_nodes(self, coordinates: fd.Function) -> Floats:
        """A coordinate field's values at the nodes."""
        def at_nodes_of(V: Space) -> Floats:
            values, element = coordinates, V.ufl_element()
            if not _firedrake.same_nodes(coordinates.function_space(), V):
                W = fd.VectorFunctionSpace(self.mesh, (element.sub_elements or [element])[0])
                values = fd.Function(W).interpolate(coordinates)
            return values.dat.data_ro_with_halos.reshape(-1, self.mesh.geometric_dimension)

        return self.nodes.spread(at_nodes_of)

    def nodal_part(self, work: Floats) -> Floats:
        """A view of a work vector's continuous unknowns, with a row for each node."""
        return work[:self._nodal_size].reshape(-1, self.count)

    def at_all_nodes(self, vector: Floats) -> Floats:
        """The `nodal_part` of a PETSc vector, with its ghosts. Collective."""
        work = np.zeros(self.work_size)
        for part, place in self._parts(vector, work):
            place[...] = part
        return self.exchange.broadcast(self.nodal_part(work))

    def to_work(self, vector: Floats, work: Floats) -> Floats:
        """Copy a rank's part of a PETSc vector into a work vector.

        The values at Dirichlet unknowns are returned, and set to zero in `work`.
        """
        work[self.exchange.owned * self.count:self._nodal_size] = 0
        for part, place in self._parts(vector, work):
            place[...] = part
        fixed = work[self._fixed_unknowns]
        self.clear_fixed(work)
        return fixed

    def clear_fixed(self, work: Floats) -> None:
        work[self._fixed_unknowns] = 0

    def from_work(self, work: Floats, fixed: Floats | float, vector: Floats) -> None:
        """The inverse of `to_work`."""
        work[self._fixed_unknowns] = fixed
        for part, place in self._parts(vector, work) if work is not vector else ():
            part[...] = place

    def _element_rows(self) -> dict[int, Indices]:
        """The rows of an element matrix that belong to each space on the mesh."""
        starts = offsets(np.array([self.cell_unknowns([i], slice(0)).shape[1]
                                   for i in self.on_mesh]))
        return {i: np.arange(*starts[k:k + 2]) for k, i in enumerate(self.on_mesh)}

    def _parts(self, vector: Floats, work: Floats) -> list[tuple[Floats, Floats]]:
        """Matching views of the two vectors, for each field."""
        parts = []
        for i, within in enumerate(self._in_vector):
            if i in self.continuous:
                group, own = self.nodes.place(i)
                place = self.nodal_part(work)[group.owned, own]
            else:
                place = work[self._work_starts[i]:self._work_starts[i + 1]]
            parts.append((vector[within].reshape(place.shape), place))
        return parts

    def _find_fixed(self, bcs: Sequence[fd.DirichletBC]) -> Mask:
        marks = fd.Function(self.space)
        for bc in bcs:
            bc.set(marks, 1)
        fixed = [f.dat.data_ro != 0 for f in marks.subfunctions]
        if anywhere(self.mesh.comm, [f.any() for i, f in enumerate(fixed)
                                     if i not in self.continuous]):
            raise refusal("a Dirichlet condition on a discontinuous field")
        nodal = np.zeros((self.exchange.size, self.count), np.int32)
        for i in self.continuous:
            group, own = self.nodes.place(i)
            nodal[group.owned, own] = fixed[i].reshape(-1, own.stop - own.start)
        return self.exchange.broadcast(nodal) != 0
