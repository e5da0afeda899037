"""The values of Functions at their nodes, and Dirichlet conditions on chosen nodes."""

from collections.abc import Iterable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2

from fd_bddc._firedrake.types import Mesh, Space
from fd_bddc.common.arrays import Floats, Indices, Mask


def owned_nodes(V: Space) -> int:
    """How many nodes of a space the rank owns. Each holds ``V.block_size`` unknowns."""
    return V.node_set.size


def same_nodes(V: Space, W: Space) -> bool:
    """Whether two spaces have their nodes on the same entities of one mesh."""
    return V.node_set is W.node_set


def owned_cells(mesh: Mesh) -> int:
    return mesh.cell_set.size


def cell_nodes(V: Space) -> Indices:
    """The nodes of each owned cell."""
    return V.cell_node_map().values


def values_of(function: fd.Function | fd.Cofunction) -> Floats:
    """The rank's own unknowns in the order of a PETSc vector. It may be a read-only view."""
    parts = [dat.data_ro.reshape(-1) for dat in function.dat]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def set_values(function: fd.Function | fd.Cofunction, values: np.ndarray | float) -> None:
    """The inverse of `values_of`. A number is given to all unknowns."""
    start = 0
    for dat in function.dat:
        part = dat.data_wo.reshape(-1)
        part[:] = values[start:start + len(part)] if isinstance(values, np.ndarray) else values
        start += len(part)


def extreme_at_nodes(V: Space, in_cells: Floats, lowest: bool) -> Floats:
    """The lowest or highest value that the cells of all ranks give each owned node.

    `in_cells` has the shape of `cell_nodes`.
    """
    dat, mode = fd.Function(V).dat, op2.MIN if lowest else op2.MAX
    values = dat.data_wo_with_halos
    values[:] = np.inf if lowest else -np.inf
    (np.minimum if lowest else np.maximum).at(values, cell_nodes(V), in_cells)
    if V.comm.size > 1:
        halo = V.node_set.halo
        halo.local_to_global_begin(dat, mode)
        halo.local_to_global_end(dat, mode)
    return values[:owned_nodes(V)]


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


def subspace_path(bc: fd.DirichletBC) -> tuple[int, ...]:
    """The indices i, j, ... of a condition on ``V.sub(i).sub(j)...``."""
    return bc._indices


def boundary_value(bc: fd.DirichletBC) -> object:
    """A condition's value as the user gave it, before it was interpolated."""
    is_interpolated = hasattr(bc, "_function_arg_update") or not hasattr(bc, "_function_arg")
    return bc._original_arg if is_interpolated else bc._function_arg


@dataclass(frozen=True, eq=False)
class Nodes:
    """Stands in for the markers of a `NodalBC`. It lists ghost nodes too."""

    indices: Indices


class NodalBC(fd.DirichletBC):
    """A condition on given `Nodes`, which it keeps when a fieldsplit reconstructs it."""

    @property
    def nodes(self) -> Indices:
        return self.sub_domain[0].indices


def shares_values(function: ufl.Coefficient, other: fd.Function) -> bool:
    """Whether a Function is another one, or a field or a component of it."""
    return isinstance(function, fd.Function) and any(
        getattr(dat, "_parent", dat) is own for dat in function.dat for own in other.dat)


def members(basis: fd.VectorSpaceBasis) -> list[fd.Function | None]:
    """The Functions of a basis, with None for the constant."""
    return [*basis._vecs, *[None] * bool(basis._constant)]
