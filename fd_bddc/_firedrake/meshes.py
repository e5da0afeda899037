"""A mesh's markers, boundary and first coordinates, and the tables of its maps."""


import firedrake as fd
import numpy as np
from firedrake.cython import dmcommon
from pyop2 import op2

from fd_bddc._firedrake.types import Mesh
from fd_bddc.common.arrays import Indices


def markers(mesh: Mesh, integral_type: str) -> list[int]:
    """The markers of all ranks, for the integral type "cell", "exterior_facet" or any "facet"."""
    plex = mesh.topology_dm
    label = dmcommon.CELL_SETS_LABEL if integral_type == "cell" else dmcommon.FACE_SETS_LABEL
    found = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    if integral_type == "exterior_facet":
        found = [marker for marker in found if np.isin(
            plex.getStratumIS(label, marker).indices, mesh.exterior_facets.facets).any()]
    return sorted(set().union(*mesh.comm.allgather(found)))


def first_coordinates(mesh: Mesh) -> fd.Function | None:
    """The coordinates with which a mesh was made, or None if they are not continuous P1."""
    V, plex = mesh.coordinates.function_space(), mesh.topology_dm
    if (V.ufl_element().degree() != 1 or V.finat_element.is_dg() or plex.getCoordinatesLocalized()
            or plex.getCoordinateDim() != mesh.geometric_dimension):
        return None
    return fd.Function(V, val=dmcommon.reordered_coords(
        plex, V.dm.getLocalSection(), (mesh.num_vertices(), mesh.geometric_dimension)))


def map_values(entity_map: op2.Map) -> Indices:
    """The table of a map, or of a composition of maps. Negative where it is not defined."""
    if not isinstance(entity_map, op2.ComposedMap):
        return entity_map.values_with_halo
    values, *others = [map_values(m) for m in entity_map.maps_]
    for other in others:
        values = np.vstack([values, np.full((1, values.shape[1]), -1)])[other[:, 0]]
    return values


def has_boundary(mesh: Mesh) -> bool:
    return bool(mesh.comm.allreduce(mesh.exterior_facets.set.size))
