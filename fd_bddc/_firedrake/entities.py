"""The cells or facets over which an integral runs, and coefficients with a value on each.

A *kind* is an integral type: "cell", "exterior_facet" or "interior_facet". Arrays have an entry for
each of the rank's entities of that kind, ghosts included.
"""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from firedrake.mesh import UNMARKED
from pyop2 import op2

from fd_bddc._firedrake.meshes import map_values
from fd_bddc._firedrake.nodes import cell_nodes, owned_nodes
from fd_bddc._firedrake.spaces import piecewise_constants
from fd_bddc._firedrake.types import Expression, Mesh, Space
from fd_bddc.common.arrays import Floats, Indices, Mask

#: Firedrake's marker for the facets that have none.
NO_MARKER = UNMARKED


def covered(mesh: Mesh, kind: str, place: int | op2.Subset) -> Mask:
    """Which entities have a marker, or lie in a SubDomainData. Collective."""
    subset = place if isinstance(place, op2.Subset) else mesh.measure_set(kind, place)
    inside = np.zeros(subset.superset.total_size, bool)
    inside[subset.indices] = True
    return inside


def entity_values(mesh: Mesh, kind: str, values: np.ndarray) -> Expression:
    """A coefficient for integrals of this kind, which is constant on each entity."""
    if kind == "cell":
        function = fd.Function(piecewise_constants(mesh))
        nodes = function.cell_node_map().values[:, 0]
        function.dat.data_wo[nodes] = values[:len(nodes)]
        return function
    on_facets = FacetValues(mesh, kind)
    on_facets.set(np.arange(len(values)), values)
    return on_facets.expression


class FacetValues:
    """An `expression` that is constant on each facet of a kind, and zero until it is `set`.

    Each cell holds a value for each of its facets, and the reference normal chooses among them.
    Unlike a trace element that works on every kind of cell, and needs no numbering of the facets.
    """

    def __init__(self, mesh: Mesh, kind: str, shape: tuple[int, ...] = ()) -> None:
        self._facets = mesh.exterior_facets if kind == "exterior_facet" else mesh.interior_facets
        cell, count = as_fiat_cell(mesh.ufl_cell()), mesh.ufl_cell().num_facets
        self.function = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0, shape=(count, *shape)))
        value = ufl.zero(*shape)
        for facet in range(count):
            gap = ufl.classes.ReferenceNormal(mesh) - ufl.as_vector(
                cell.compute_reference_normal(mesh.topological_dimension - 1, facet).tolist())
            value = ufl.conditional(ufl.dot(gap, gap) < 1e-6, self.function[facet, ...], value)
        self.expression: Expression = value if kind == "exterior_facet" else value("+")

    def set(self, facets: Indices, values: np.ndarray) -> None:
        """Give some facets a row of values each."""
        nodes, data = self.function.cell_node_map().values[:, 0], self.function.dat.data
        sides = self._facets.local_facet_dat.cdim
        cells, local = (table.reshape(-1, sides)[facets] for table in (
            self._facets.facet_cell, self._facets.local_facet_dat.data_ro_with_halos))
        row, side = np.nonzero((cells >= 0) & (cells < len(nodes)))
        data[nodes[cells[row, side]], local[row, side]] = values[row]


def parent_facets(boundary: Mesh, mesh: Mesh) -> Indices | None:
    """The exterior facet of `mesh` at each owned cell of a Submesh, or None if it is another's."""
    if boundary.topology.submesh_parent is not mesh.topology:
        return None
    between, _ = mesh.topology.trans_mesh_entity_map(boundary.topology, "cell", "everywhere", None)
    return map_values(between)[:boundary.cell_set.size, 0]


def first_outlines(mesh: Mesh, kind: str) -> Floats:
    """For each owned cell or exterior facet: the least, mean and greatest of its vertices.

    These are the vertices with which the mesh was made. A Submesh inherits them and a file keeps
    them, even if the mesh is periodic or has been moved.
    """
    plex = mesh.topology_dm
    points = (mesh.cell_closure[:mesh.cell_set.size, -1] if kind == "cell"
              else mesh.exterior_facets.facets[:mesh.exterior_facets.set.size])
    (first, end), section = plex.getDepthStratum(0), plex.getCoordinateSection()
    dimension, coordinates = plex.getCoordinateDim(), plex.getCoordinatesLocal().array_r
    if not len(points):
        return np.empty((0, 3 * dimension))
    starts = np.array([[section.getOffset(p) for p in plex.getTransitiveClosure(point)[0].tolist()
                        if first <= p < end] for point in points.tolist()])
    corners = coordinates[starts[..., None] + np.arange(dimension)]
    return np.hstack([corners.min(axis=1), corners.mean(axis=1), corners.max(axis=1)])


def in_cell_subsets(U: Space, subsets: Iterable[int | op2.Subset]) -> Mask:
    """Whether each owned node of a DG0 space has one of some markers, or is in a SubDomainData."""
    inside = np.zeros(owned_nodes(U), bool)
    for subset in subsets:
        cells = subset if isinstance(subset, op2.Set) else U.mesh().cell_subset(subset)
        inside[cell_nodes(U)[cells.owned_indices]] = True
    return inside


def is_cell_subset(data: object, mesh: Mesh) -> bool:
    """Whether `data` is what ``SubDomainData`` returns for this mesh."""
    return isinstance(data, op2.Subset) and data.superset is mesh.cell_set
