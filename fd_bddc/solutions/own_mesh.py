"""Carries a solution's control to the mesh of the user's forms, for `Solution.control_on`."""

from collections.abc import Sequence
from itertools import pairwise

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, no_annotations, stop_annotating
from scipy.spatial import KDTree

from fd_bddc import _firedrake
from fd_bddc._firedrake import Expression, Mesh, Space
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.collective import anywhere
from fd_bddc.problems.datum import describe
from fd_bddc.solutions.active_sets import as_function
from fd_bddc.solutions.controls import is_continuous, is_real
from fd_bddc.solutions.frames import Frames
from fd_bddc.solutions.taped_copies import record_copy

_REMEDY = "Give the mesh of the solution's state, or one that was made in the same way."


def control_on(control: fd.Function | Frames, state_mesh: Mesh,
               mesh: Mesh) -> Expression | Sequence[Expression]:
    """`Solution.control_on` for one control. `state_mesh` is the mesh of the solution's state."""
    if not isinstance(mesh, fd.MeshGeometry) or mesh.comm.size != state_mesh.comm.size or (
            (mesh.ufl_cell(), mesh.geometric_dimension)
            != (state_mesh.ufl_cell(), state_mesh.geometric_dimension)):
        raise ValueError(f"mesh = {describe(mesh)} is not a mesh of {state_mesh.ufl_cell()} cells "
                         f"in {state_mesh.geometric_dimension}D on the solution's ranks. {_REMEDY}")
    U = control.function_space()
    if U.mesh() is mesh:
        return control
    if not is_real(U) and U.mesh() is not state_mesh:
        if isinstance(control, Frames):
            return _on_facets(list(control), mesh)
        return _on_facets([control], mesh)[0]
    try:
        if isinstance(control, Frames) and control.on_making and annotate_tape():
            return [_function_on(frame, mesh) for frame in control]
        return (_frames_on if isinstance(control, Frames) else _function_on)(control, mesh)
    except fd.DofNotDefinedError:
        raise ValueError(f"mesh has cells outside the solution's domain. {_REMEDY}") from None


def _function_on(control: fd.Function, mesh: Mesh) -> fd.Function:
    U = control.function_space().reconstruct(mesh=mesh)
    if is_real(U):
        copy = as_function(U, _firedrake.values_of(control), control.name())
        record_copy(control, copy)
        return copy
    if is_continuous(U):
        control = fd.assemble(fd.interpolate(control, _broken(U)))
    return fd.assemble(fd.interpolate(control, U))


@no_annotations
def _frames_on(control: Frames, mesh: Mesh) -> Frames:
    """`_function_on` for each frame. The nodes are located once for all of them."""
    U = control.space.reconstruct(mesh=mesh)
    rows = control.values
    if not is_real(U):
        for source, target in pairwise([control.space, *[_broken(U)] * is_continuous(U), U]):
            rows = _interpolated(rows, source, target)
    return Frames(U, rows, control.name)


def _interpolated(rows: Floats, source: Space, target: Space) -> Floats:
    function = fd.Function(source)
    interpolate = _firedrake.interpolator(function, target)
    result = np.empty((len(rows), _firedrake.owned_nodes(target) * target.block_size))
    for number, row in enumerate(rows):
        _firedrake.set_values(function, row)
        result[number] = _firedrake.values_of(interpolate())
    return result


def _broken(U: Space) -> Space:
    """The discontinuous P1 space whose nodes lie inside the cells of U's mesh.

    A continuous control is carried through it. A vertex on a slit belongs to both sides, so
    locating the vertex itself could find the wrong one.
    """
    mesh = U.mesh()
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    return (fd.VectorFunctionSpace(mesh, family, 1, dim=U.value_size, variant="spectral")
            if U.value_shape else fd.FunctionSpace(mesh, family, 1, variant="spectral"))


def _on_facets(controls: Sequence[fd.Function], mesh: Mesh) -> list[Expression]:
    """For each of some DG0 Functions on one boundary Submesh, an expression for ds on `mesh`."""
    U = controls[0].function_space()
    with stop_annotating():
        cells = _firedrake.cell_nodes(U)[:, 0]
        # The unknowns' own numbers go the same way as their values, to tell the tape of that way.
        count = len(_firedrake.values_of(controls[0]))
        numbers = as_function(U, 1 + (U.comm.exscan(count) or 0) + np.arange(count), "numbers")
        sources = [*controls, numbers]
        values = np.stack([source.dat.data_ro[cells] for source in sources], axis=1)
        facets = _firedrake.parent_facets(U.mesh(), mesh)
        if facets is None:
            facets, values = _matched(U.mesh(), values, mesh)
        copies = [_firedrake.FacetValues(mesh, "exterior_facet", U.value_shape) for _ in sources]
        for number, copy in enumerate(copies):
            copy.set(facets, values[:, number])
    origins = _firedrake.values_of(copies.pop().function).astype(int)
    for control, copy in zip(controls, copies, strict=True):
        record_copy(control, copy.function, origins)
    return [copy.expression for copy in copies]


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
