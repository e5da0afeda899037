"""The points of a VertexOnlyMesh, and the basis functions of its parent mesh at them."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.mesh import VertexOnlyMeshTopology

from fd_bddc._firedrake.nodes import cell_nodes, owned_cells
from fd_bddc._firedrake.types import Mesh, Space
from fd_bddc.common.arrays import Floats, Indices


def parent_of_points(mesh: object) -> Mesh | None:
    """The mesh in which a VertexOnlyMesh lies, or None for anything else."""
    is_points = isinstance(getattr(mesh, "topology", None), VertexOnlyMeshTopology)
    return mesh._parent_mesh if is_points else None  # type: ignore[attr-defined]


def missing_points(points: Mesh) -> list[list[float]]:
    """The points that were asked for, but were left out since they lie in no cell. Collective."""
    given, total = points.input_ordering, points.comm.allreduce
    if total(owned_cells(given)) == total(owned_cells(points)):
        return []
    ones = fd.Function(fd.FunctionSpace(points, "DG", 0)).assign(1)
    found = fd.Function(fd.FunctionSpace(given, "DG", 0)).interpolate(ones).dat.data_ro
    x = given.coordinates.dat.data_ro.reshape(len(found), points.geometric_dimension)
    return list(total(x[found != 1].tolist()))


def cells_of_points(points: Mesh) -> Indices:
    """The parent's cell around each of the rank's own points. The rank owns these cells too."""
    return points.topology.cell_parent_cell_list[:owned_cells(points)]


def values_in_cells(function: fd.Function, cells: Indices, fields: int | None = None) -> Floats:
    """A Function's unknowns in some cells, in the order of an element matrix.

    If `fields` is given, only those of its first so many fields are taken.
    """
    parts = [f.dat.data_ro_with_halos[cell_nodes(f.function_space())[cells]]
             for f in function.subfunctions[:fields]]
    return np.hstack([part.reshape(len(cells), np.prod(part.shape[1:])) for part in parts])


def basis_at_points(V: Space, points: Mesh, gradients: bool) -> Floats:
    """For each owned point, the matrix that takes its cell's `values_in_cells` to the point.

    It has a row for each component of V or, with `gradients`, for each component and direction.
    """
    mesh, count = V[0].mesh(), owned_cells(points)
    dimension = mesh.topological_dimension
    # FIAT needs at least one point.
    x = np.vstack([points.reference_coordinates.dat.data_ro.reshape(count, dimension),
                   np.zeros(dimension)])
    if gradients:
        inverse = ufl.JacobianInverse(mesh)
        to_physical = fd.Function(fd.TensorFunctionSpace(
            points, "DG", 0, shape=inverse.ufl_shape)).interpolate(inverse).dat.data_ro
    blocks = []
    for field in V:
        element = getattr(field.finat_element, "base_element", field.finat_element)
        tables = element.fiat_equivalent.tabulate(int(gradients), x)
        table = np.array([tables[tuple(order)][:, :count] for order in (
            np.eye(dimension, dtype=int) if gradients else np.zeros((1, dimension), int))])
        table = (np.einsum("rap,prd->pda", table, to_physical.reshape(count, *inverse.ufl_shape))
                 if gradients else table.transpose(2, 0, 1))
        size, (_, directions, nodes) = field.block_size, table.shape
        blocks.append(np.einsum("pda,ij->pidaj", table, np.eye(size)).reshape(
            count, size * directions, nodes * size))
    return np.block([[block if j == i else np.zeros((count, block.shape[1], other.shape[2]))
                      for j, other in enumerate(blocks)] for i, block in enumerate(blocks)])
