"""TSFC's element kernels for a bilinear form, and the data that they read."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from firedrake import tsfc_interface
from firedrake.assemble import ParloopBuilder
from firedrake.formmanipulation import ExtractSubBlock
from petsc4py import PETSc
from pyop2 import op2
from pyop2.global_kernel import compile_global_kernel
from pyop2.parloop import GlobalParloopArg, LegacyParloop, ParloopArg
from tsfc.kernel_args import CoordinatesKernelArg

from fd_bddc._firedrake.meshes import map_values
from fd_bddc._firedrake.submeshes import cells_under
from fd_bddc._firedrake.types import Mesh
from fd_bddc.common.arrays import Floats, Indices
from fd_bddc.common.collective import anywhere

_SHAPE_QUANTITIES = (ufl.CellVolume, ufl.CellDiameter, ufl.Circumradius, ufl.MinCellEdgeLength,
                     ufl.MaxCellEdgeLength, ufl.FacetArea, ufl.FacetNormal, ufl.CellNormal,
                     ufl.Jacobian, ufl.JacobianDeterminant, ufl.JacobianInverse)


@dataclass(frozen=True)
class KernelInput:
    """Something on which element matrices depend."""

    key: Hashable
    """Equal for inputs that are the same data, for as long as their kernels live."""
    values: Callable[[], Floats]
    """Returns the present values, with the ghosts that are needed. Collective."""
    nodes: Indices | None
    """The rows that each owned entity reads, or None for a constant."""
    relative: bool = False
    """Whether only the differences between these rows matter."""

    @classmethod
    def of(cls, argument: ParloopArg, relative: bool) -> "KernelInput":
        """The input behind a parallel loop's argument."""
        data = argument.data
        if isinstance(argument, GlobalParloopArg):
            return cls(id(data), lambda: data.data_ro, None)
        owned, key = data.dataset.size, (id(data), id(argument.map_), relative)
        nodes = (np.arange(owned)[:, None] if argument.map_ is None
                 else map_values(argument.map_)[:argument.map_.iterset.size])
        if data.comm.size > 1 and anywhere(data.comm, nodes.max(initial=-1) >= owned):
            return cls(key, lambda: data.data_ro_with_halos, nodes, relative)
        return cls(key, lambda: data.data_ro, nodes, relative)


def _follows_translations(form: ufl.Form) -> bool:
    """Whether the form sees the shapes of the cells, but not their places."""
    return all(isinstance(quantity, _SHAPE_QUANTITIES)
               for quantity in ufl.algorithms.extract_type(form, ufl.geometry.GeometricQuantity))


class ElementKernel:
    """One TSFC kernel of a bilinear form, made to write element matrices into an array."""

    def __init__(self, form: ufl.Form, kernel: tsfc_interface.SplitKernel, subdomain_id: int | str,
                 all_ids: dict[str, tuple[int, ...]]) -> None:
        builder = ParloopBuilder(form, (), kernel, subdomain_id, all_ids, diagonal=False)
        self._mesh, self._subset = builder._mesh, builder._iterset
        self._measure = (kernel.kinfo.integral_type, subdomain_id, all_ids)
        self._shape = tuple(sum(V.cell_node_map().arity * V.block_size for V in a.function_space())
                            for a in form.arguments())
        arguments = [builder._as_parloop_arg(a) for a in kernel.kinfo.arguments[1:]]
        translates = _follows_translations(form)
        self.inputs = [KernelInput.of(a, translates and isinstance(kind, CoordinatesKernelArg))
                       for a, kind in zip(arguments, kernel.kinfo.arguments[1:], strict=True)]

        entities, comm = getattr(self._subset, "superset", self._subset), self._mesh.comm
        self._included = None
        if entities is not self._subset:
            self._included = included = np.zeros(entities.total_size, bool)
            included[self._subset.indices] = True
            self.inputs.append(KernelInput(id(included), lambda: included,
                                           np.arange(entities.size, dtype=np.int32)[:, None]))
        # The loop is built for a placeholder subset and output, which each call replaces.
        rows = op2.Set(1, comm=comm)
        row_map = op2.Map(entities, rows, 1, np.zeros(entities.total_size, PETSc.IntType))
        self._rows = row_map.values_with_halo.reshape(-1)
        output = op2.Dat(op2.DataSet(rows, int(np.prod(self._shape))))
        self._loop = LegacyParloop(
            kernel.kinfo.kernel, op2.Subset(entities, []), output(op2.INC, row_map),
            *(a.data(op2.READ) if isinstance(a, GlobalParloopArg) else a.data(op2.READ, a.map_)
              for a in arguments))
        self._function = compile_global_kernel(self._loop.global_kernel, comm)

    def runs_over_cells_of(self, mesh: Mesh) -> bool:
        return self._mesh is mesh and self._measure[0] == "cell"

    def entities_and_cells(self, mesh: Mesh) -> tuple[Indices, Indices]:
        """The entities of the integral that lie in an owned cell of `mesh`, and these cells."""
        cells = cells_under(mesh, self._mesh, *self._measure)
        entities = np.flatnonzero((cells >= 0) & (cells < mesh.cell_set.size))
        if self._included is not None:
            entities = entities[self._included[entities]]
        return entities, cells[entities]

    def add_to(self, matrices: Floats, entities: Indices) -> None:
        """Add the matrix of ``entities[i]`` to ``matrices[i]``. Ghost values must be current.

        Threads may call it at once, for different entities.
        """
        self._rows[entities] = np.arange(len(entities), dtype=self._rows.dtype)
        if self._included is not None:
            entities = entities[self._included[entities]]
        entities = np.ascontiguousarray(entities, self._rows.dtype)
        self._function(0, len(entities), entities.ctypes.data, matrices.ctypes.data,
                       *self._loop.arglist[2:])

    def evaluate(self, entities: Indices) -> Floats:
        """The matrices of some entities. Collective."""
        for source in self.inputs:
            source.values()
        matrices = np.zeros((len(entities), *self._shape))
        self.add_to(matrices, entities)
        return matrices


def element_kernels(form: ufl.Form, test_fields: Sequence[int], trial_fields: Sequence[int],
                    parameters: dict[str, object] | None) -> list[ElementKernel]:
    """The kernels of one block of a form, not split by field."""
    if not form.integrals():
        return []
    if min(len(test_fields), len(trial_fields)) < len(form.arguments()[0].function_space()):
        form = ExtractSubBlock().split(form, (tuple(test_fields), tuple(trial_fields)))
        if not isinstance(form, ufl.Form):
            return []
    # Threads call the kernels, and PETSc's events are not safe in them.
    parameters = {**(parameters or {}), "add_petsc_events": False}
    kernels = tsfc_interface.compile_form(form, "fd_bddc", parameters=parameters, split=False)
    all_ids = tsfc_interface.gather_integer_subdomain_ids(kernels)
    return [ElementKernel(form, kernel, subdomain_id, all_ids[kernel.kinfo.domain_number])
            for kernel in kernels for subdomain_id in kernel.kinfo.subdomain_id]
