"""Function spaces, their numbering and their halos."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import RestrictedFunctionSpace
from firedrake.mg.utils import get_level, has_level, set_level
from mpi4py import MPI
from petsc4py import PETSc
from pyop2 import op2

from fd_bddc._firedrake.types import Mesh, Space
from fd_bddc.common.arrays import Indices, ranges


def is_restricted(V: Space) -> bool:
    return isinstance(V.topological, RestrictedFunctionSpace)


def prepare_halo(V: Space) -> None:
    """Set up a space's halo exchange from the shared mesh points alone.

    Firedrake would visit all points of the mesh, which is slow.
    """
    halo = V.node_set.halo
    if V.comm.size == 1 or "sf" in vars(halo):
        return
    points, section = halo.dm.getPointSF(), halo.dm.getLocalSection()
    size, ghosts, owners = points.getGraph()
    starts, unit = np.empty(size, PETSc.IntType), MPI.Datatype.fromcode(ghosts.dtype.char)
    shared = np.flatnonzero(points.computeDegree())
    starts[shared] = [section.getOffset(point) for point in shared.tolist()]
    points.bcastBegin(unit, starts, starts, MPI.REPLACE)
    points.bcastEnd(unit, starts, starts, MPI.REPLACE)
    here, counts = (np.array([get(point) for point in ghosts.tolist()], int)
                    for get in (section.getOffset, section.getDof))
    remote = np.column_stack([np.repeat(owners.reshape(-1, 2)[:, 0], counts),
                              ranges(starts[ghosts], counts)])
    halo.sf = PETSc.SF().create(points.comm)
    halo.sf.setGraph(V.node_set.total_size, ranges(here, counts).astype(PETSc.IntType),
                     remote.astype(PETSc.IntType))


def ghost_numbers(V: Space) -> Indices:
    """The global numbers of a space's ghost nodes."""
    if V.comm.size == 1:
        return np.empty(0, np.int64)
    prepare_halo(V)
    owned, numbers = V.node_set.size, op2.Dat(V.node_set, dtype=PETSc.IntType)
    numbers.data_wo[:] = (V.comm.exscan(owned) or 0) + np.arange(owned)
    return numbers.data_ro_with_halos[owned:].astype(np.int64)


def piecewise_constants(mesh: Mesh) -> Space:
    """``FunctionSpace(mesh, "DG", 0)``, told that its nodes are numbered as the cells are.

    To find that out, Firedrake would take as long as a Newton step.
    """
    topology, cells = mesh.topology, mesh.cell_set.total_size
    nodes_per_entity = (0,) * mesh.topological_dimension + (1,)
    try:
        fd.functionspacedata.get_global_numbering(topology, (nodes_per_entity, False, None),
                                                  (topology._cell_numbering, 0))
    except (AttributeError, TypeError):  # Another release: only speed is lost.
        return fd.FunctionSpace(mesh, "DG", 0)
    topology.make_cell_node_list = lambda *_: np.arange(cells, dtype=PETSc.IntType)[:, None]
    try:
        return fd.FunctionSpace(mesh, "DG", 0)
    finally:
        del topology.make_cell_node_list


def ignore_ghosts(function: fd.Function) -> None:
    """Spare a halo exchange, and its slow set-up, where only owned values will be read."""
    function.dat.halo_valid = True


def boundary_nodes(V: Space) -> Indices:
    """The nodes of the rank's own exterior facets."""
    facets = V.mesh().exterior_facets
    dimension = V.mesh().topological_dimension - 1
    element = V.finat_element
    closure = getattr(element, "base_element", element).entity_closure_dofs()[dimension]
    on_facet = np.array([closure[facet] for facet in sorted(closure)])
    local_facet = facets.local_facet_dat.data_ro.ravel()
    cells = facets.facet_cell[:len(local_facet)].reshape(-1, 1)
    return V.cell_node_map().values_with_halo[cells, on_facet[local_facet]].ravel()


def mixed_space(spaces: Sequence[Space]) -> Space:
    """``MixedFunctionSpace``, also for a submesh of a mesh in a hierarchy.

    Firedrake refuses that, so the hierarchy is hidden from it meanwhile.
    """
    topology = spaces[0].mesh().topology
    if len({V.mesh() for V in spaces}) == 1 or not has_level(topology):
        return fd.MixedFunctionSpace(spaces)
    level = get_level(topology)
    delattr(topology, "__level_info__")
    try:
        return fd.MixedFunctionSpace(spaces)
    finally:
        set_level(topology, *level)
