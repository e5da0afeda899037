"""What is quicker to read from a mesh's DMPlex than to ask Firedrake for."""

import numpy as np
from firedrake.cython import dmcommon

from fd_bddc._firedrake.types import Mesh
from fd_bddc.common.arrays import Floats, Indices


def cell_regions(mesh: Mesh) -> Indices:
    """For each owned cell: 0 if it has no marker, or else its marker's place among the rank's.

    Places count from 1. Firedrake's ``cell_subset`` would take as long as half a solve.
    """
    plex, label = mesh.topology_dm, dmcommon.CELL_SETS_LABEL
    first, end = plex.getHeightStratum(0)
    regions = np.zeros(end, np.int32)
    for number, marker in enumerate(
            np.sort(plex.getLabelIdIS(label).indices) if plex.hasLabel(label) else (), 1):
        if plex.getStratumSize(label, marker):
            points = plex.getStratumIS(label, marker).indices
            regions[points[(first <= points) & (points < end)]] = number
    # A cell's closure ends with the cell itself.
    return regions.take(mesh.cell_closure[:mesh.cell_set.size, -1])


def first_vertices(mesh: Mesh) -> Floats:
    """The coordinates with which a mesh was made, in no particular order."""
    plex = mesh.topology_dm
    return plex.getCoordinatesLocal().array_r.reshape(-1, plex.getCoordinateDim())
