"""Makes submeshes, and relates their cells to those of the mesh that they lie in."""

import ctypes

import firedrake as fd
import numpy as np
from firedrake.cython import dmcommon
from petsc4py import PETSc
from pyop2 import op2

from fd_bddc._firedrake.meshes import map_values
from fd_bddc._firedrake.types import Mesh
from fd_bddc.common.arrays import Indices
from fd_bddc.common.errors import Unsupported


def cells_under(mesh: Mesh, source: Mesh, integral_type: str, *subdomain: object) -> Indices:
    """For each entity of an integral over the mesh `source`, its cell in `mesh`."""
    target_type, maps = integral_type, []
    if mesh is not source:
        between, target_type = mesh.topology.trans_mesh_entity_map(
            source.topology, integral_type, *subdomain)
        maps = [between]
    if target_type == "exterior_facet":
        maps.insert(0, mesh.exterior_facets.facet_cell_map)
    elif target_type != "cell":
        raise Unsupported("fd_bddc.BDDC cannot take a submesh of interior facets, which couples "
                          "the cells of different subdomains. Use pc_type: lu.")
    if not maps:
        return np.arange(mesh.cell_set.total_size)
    return map_values(op2.ComposedMap(*maps))[:, 0]


def parent_cells(submesh: Mesh, mesh: Mesh) -> Indices:
    """The cell of `mesh` under each owned cell of a submesh."""
    return cells_under(mesh, submesh, "cell", "everywhere", None)[:submesh.cell_set.size]


def boundary_submesh(mesh: Mesh, markers: str | tuple[int, ...]) -> Mesh:
    """The Submesh of the boundary facets with these markers.

    Firedrake crashes on periodic coordinates, so they are hidden from it. The submesh's own cells
    across the seam are then drawn out over the whole period.
    """
    plex = mesh.topology_dm
    if not plex.getCoordinatesLocalized():
        return _facet_submesh(mesh, markers)
    layout, values = plex.getCellCoordinateDM(), plex.getCellCoordinatesLocal()
    periodicity = plex.getPeriodicity()
    try:
        # petsc4py cannot pass the null pointers that clear it.
        ctypes.CDLL(PETSc.__file__).DMSetPeriodicity(ctypes.c_void_p(plex.handle), None, None, None)
        plex.setCellCoordinateDM(PETSc.DM())
        plex.setCellCoordinatesLocal(PETSc.Vec())
        return _facet_submesh(mesh, markers)
    finally:
        plex.setCellCoordinateDM(layout)
        plex.setCellCoordinatesLocal(values)
        if periodicity[0] is not None:
            plex.setPeriodicity(*periodicity)


def _facet_submesh(mesh: Mesh, markers: str | tuple[int, ...]) -> Mesh:
    """The Submesh of the exterior facets with these markers, through a label of our own.

    Firedrake's union of several markers fails on a rank that lacks one of them. It also takes the
    interior facets that have a marker, which ``ds`` leaves out.
    """
    plex, dimension, label = mesh.topology_dm, mesh.topological_dimension - 1, "fd_bddc_submesh"
    if isinstance(markers, str):
        return fd.Submesh(mesh, dimension, markers)
    plex.createLabel(label)
    try:
        for marker in markers:
            if plex.getStratumSize(dmcommon.FACE_SETS_LABEL, marker):
                facets = plex.getStratumIS(dmcommon.FACE_SETS_LABEL, marker).indices
                outer = facets[np.isin(facets, mesh.exterior_facets.facets)]
                plex.getLabel(label).insertIS(PETSc.IS().createGeneral(outer, PETSc.COMM_SELF), 1)
        return fd.Submesh(mesh, dimension, 1, label_name=label)
    finally:
        plex.removeLabel(label)


def copy_boundary_coordinates(mesh: Mesh, boundary: Mesh) -> None:
    """Give a boundary Submesh its parent's present coordinates, if these are continuous P1."""
    source, target = mesh.coordinates, boundary.coordinates
    element = source.ufl_element()
    if element.family() != "Lagrange" or element.degree() != 1:
        return
    # A cell's closure begins with its vertices, in the order of the P1 nodes.
    vertices = mesh.topological_dimension + 1
    cells = cells_under(mesh, boundary, "cell", "everywhere", None)
    with boundary.topology_dm.getSubpointIS() as in_parent:
        points = in_parent[boundary.cell_closure[:, :vertices - 1]]
    corner = (points[:, :, None] == mesh.cell_closure[cells, None, :vertices]).argmax(axis=2)
    nodes = np.take_along_axis(source.cell_node_map().values_with_halo[cells], corner, 1)
    known = cells >= 0
    target.dat.data_with_halos[target.cell_node_map().values_with_halo[known]] = (
        source.dat.data_ro_with_halos[nodes[known]])


def cell_submesh(mesh: Mesh, cells: Indices) -> Mesh:
    """The Submesh of some cells, at the present coordinates. It leaves no marker behind."""
    label = "fd_bddc_submesh"
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    marks.dat.data[marks.cell_node_map().values[cells]] = 1
    mesh.mark_entities(marks, 1, label)
    try:
        submesh = fd.Submesh(mesh, mesh.topological_dimension, 1, label_name=label)
    finally:
        mesh.topology_dm.removeLabel(label)
    submesh.coordinates.interpolate(mesh.coordinates)
    return submesh
