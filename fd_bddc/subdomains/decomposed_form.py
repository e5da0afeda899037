"""A bilinear form split into subdomains, with its local matrices factorised."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from fd_bddc import _firedrake
from fd_bddc.common import Floats, Mask, event
from fd_bddc.options import Options
from fd_bddc.subdomains.constraints import mean_constraints, primal_constraints
from fd_bddc.subdomains.element_matrices import ElementMatrices
from fd_bddc.subdomains.fields import Fields
from fd_bddc.subdomains.interface import find_interface
from fd_bddc.subdomains.partition import Partition
from fd_bddc.substructuring.krylov import InterfaceSolver
from fd_bddc.substructuring.local_solvers import LocalSolvers
from fd_bddc.substructuring.schur import SchurComplement


def _default_size(V: Any) -> int:
    """H/h by measurement, see docs/performance.md. On a large mesh the coarse problem sets it."""
    small, large = {1: (256, 256), 2: (16, 32), 3: (6, 8)}[V.mesh().topological_dimension]
    nodes = V.comm.allreduce(V.node_set.size)
    return max((large if nodes > 2e6 else small) // V.ufl_element().degree(), 2)


def _default_primal(dimension: int) -> str:
    """In 3D the moments' larger coarse problem costs more than the iterations that they save."""
    return "moments" if dimension < 3 else "edges"


class DecomposedForm:
    """`primal` names the constraints that join the subdomains. Under BNN nothing joins them."""

    @event("BDDCDecompose")
    def __init__(self, form: Any, bcs: Sequence[Any], options: Options, labels: Any,
                 form_compiler_parameters: dict[str, Any] | None) -> None:
        self.fields = fields = Fields(form, bcs)
        self.elements = ElementMatrices(form, fields, form_compiler_parameters)
        V, dimension = fields.nodal_space, fields.mesh.topological_dimension
        self.size = options.subdomain_size or _default_size(V)
        self.primal = primal = options.primal or _default_primal(dimension)
        partition = Partition(V, self.size, labels)
        self.subdomain = partition.subdomain
        cells = fields.cells(partition.coordinates)
        self.interface = find_interface(cells, self.subdomain, fields.exchange)

        nowhere = np.zeros(len(self.interface.nodes), bool)
        if options.type == "bnn":
            self.constraints, self.corners = mean_constraints(self.interface), nowhere
        else:
            ends = self.on_boundary()[self.interface.nodes] if primal == "moments" else nowhere
            self.constraints, self.corners = primal_constraints(
                cells, self.interface, int(self.subdomain.max(initial=-1)) + 1, primal, dimension,
                ends)
        self.local = LocalSolvers(cells, self.subdomain, self.interface, self.constraints)
        self.schur = SchurComplement(self.local, self.interface)
        self._work = None if fields.in_place else np.empty(fields.work_size)

    def on_boundary(self) -> Mask:
        """Whether each node lies on the boundary of the mesh. Collective."""
        marks = np.zeros(self.fields.exchange.size, np.int32)
        marks[_firedrake.boundary_nodes(self.fields.nodal_space)] = 1
        return self.fields.exchange.combine(marks, MPI.MAX) > 0

    def factorise(self, singular: bool) -> None:
        """Follow the form's coefficients. Subdomains in which none changed are left alone."""
        local = self.local
        try:
            changed = np.zeros(local.count, bool)
            changed[self.subdomain[self.elements.refresh()]] = True
            # One subdomain stands for each kind, and if it is unchanged it has its factors.
            kinds = self.elements.kinds(local, self.subdomain)
            order = np.lexsort((changed, kinds))
            chosen = order[np.searchsorted(kinds[order], kinds)]
            new = np.unique(chosen[changed[chosen]])
            local.factorise(self.elements.batches(new, local.cells, local.first_cell),
                            np.where(changed, chosen, np.arange(local.count)), singular)
        except BaseException:
            self.elements.forget()
            raise

    def solve(self, b: Floats, x: Floats, interface: InterfaceSolver | None,
              transpose: bool) -> None:
        """Reduce K x = b to the interface, solve there, and extend the solution."""
        work = x if self._work is None else self._work
        submesh_fields = self.elements.submesh_fields
        fixed = self.fields.to_work(b, work)
        if submesh_fields:
            submesh_fields.condense(work, transpose)
            self.fields.clear_fixed(work)
        load = self.schur.condense(work, transpose)
        self.extend(work, interface.solve(load, transpose) if interface else load, transpose)
        self.fields.from_work(work, fixed, x)

    def extend(self, work: Floats, trace: Floats, transpose: bool) -> None:
        """Fill a condensed work vector with the solution that has this trace."""
        self.schur.extend(work, trace, transpose)
        if self.elements.submesh_fields:
            self.fields.clear_fixed(work)
            self.elements.submesh_fields.extend(work, transpose)
