"""The nodes of a space, and the values of Functions at them."""


import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2

from fd_bddc._firedrake.types import Mesh, Space
from fd_bddc.common.arrays import Floats, Indices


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
    """The inverse of `values_of`. If `values` is a number, all unknowns get it."""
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


def shares_values(function: ufl.Coefficient, other: fd.Function) -> bool:
    """Whether a Function is another one, or a field or a component of it."""
    return isinstance(function, fd.Function) and any(
        getattr(dat, "_parent", dat) is own for dat in function.dat for own in other.dat)
