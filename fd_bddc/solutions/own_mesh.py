"""Puts a solution's control on the mesh of the user's forms."""

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating
from scipy.spatial import KDTree

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Mesh
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.collective import anywhere
from fd_bddc.problems.datum import describe
from fd_bddc.solutions.active_sets import as_function
from fd_bddc.solutions.controls import is_continuous, is_real
from fd_bddc.solutions.tape import record_copy

_REMEDY = "Give the mesh of the solution's state, or one that was made in the same way."


def control_on(control: fd.Function, state_mesh: Mesh, mesh: Mesh) -> Expression:
    """See `Solution.control_on`."""
    if not isinstance(mesh, fd.MeshGeometry) or mesh.comm.size != control.comm.size or (
            (mesh.ufl_cell(), mesh.geometric_dimension)
            != (state_mesh.ufl_cell(), state_mesh.geometric_dimension)):
        raise ValueError(f"mesh = {describe(mesh)} is not a mesh of {state_mesh.ufl_cell()} cells "
                         f"in {state_mesh.geometric_dimension}D on the solution's ranks. {_REMEDY}")
    U = control.function_space()
    if U.mesh() is mesh:
        return control
    if is_real(U):
        copy = as_function(U.reconstruct(mesh=mesh), _firedrake.values_of(control), control.name())
        record_copy(control, copy)
        return copy
    if U.mesh() is state_mesh:
        try:
            return _interpolated(control, mesh)
        except fd.DofNotDefinedError:
            raise ValueError(f"mesh has cells outside the solution's domain. {_REMEDY}") from None
    with stop_annotating():
        on_facets = _firedrake.FacetValues(mesh, "exterior_facet", U.value_shape)
        values = control.dat.data_ro[_firedrake.cell_nodes(U)[:, 0]]
        facets = _firedrake.parent_facets(U.mesh(), mesh)
        on_facets.set(*(_matched(U.mesh(), values, mesh) if facets is None else (facets, values)))
    record_copy(control, on_facets.function)
    return on_facets.expression


def _interpolated(control: fd.Function, mesh: Mesh) -> fd.Function:
    """A continuous control is read inside the cells, as a vertex on a slit lies on both sides."""
    U = control.function_space().reconstruct(mesh=mesh)
    if is_continuous(U):
        family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
        broken = (fd.VectorFunctionSpace(mesh, family, 1, dim=U.value_size, variant="spectral")
                  if U.value_shape else fd.FunctionSpace(mesh, family, 1, variant="spectral"))
        control = fd.assemble(fd.interpolate(control, broken))
    return fd.assemble(fd.interpolate(control, U))


def _matched(boundary: Mesh, values: Floats, mesh: Mesh) -> tuple[Indices, Floats]:
    """The rank's exterior facets that are cells of a boundary mesh, and their values.

    A file does not keep the tie between the two meshes, so they are matched by their vertices.
    """
    comm, own = mesh.comm, _firedrake.first_outlines(mesh, "exterior_facet")
    cells, values = (np.concatenate(comm.allgather(part))
                     for part in (_firedrake.first_outlines(boundary, "cell"), values))
    least, _, greatest = np.hsplit(cells, 3)
    distances, nearest = KDTree(cells).query(own)
    facets = np.flatnonzero(distances < 1e-3 * np.linalg.norm(greatest - least, axis=1)[nearest])
    matches = comm.allreduce(np.bincount(nearest[facets], minlength=len(cells)))
    if anywhere(comm, matches > 1):
        raise ValueError("mesh has boundary facets that lie on each other, as on a slit, so their "
                         "controls cannot be told apart. Solve again on this mesh, with this "
                         "solution as initial_guess.")
    if anywhere(comm, matches == 0):
        raise ValueError(f"mesh lacks {np.sum(matches == 0)} of the control's {len(cells)} boundary"
                         f" facets. {_REMEDY}")
    return facets, values[nearest[facets]]
