"""A bilinear form split into subdomains, with its local matrices factorised."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from fd_bddc import _firedrake
from fd_bddc.common import Floats, Mask, anywhere, event
from fd_bddc.options import Options
from fd_bddc.subdomains.constraints import (
    PrimalSpace,
    Reinforcement,
    mean_constraints,
    primal_constraints,
)
from fd_bddc.subdomains.element_matrices import ElementMatrices
from fd_bddc.subdomains.fields import Fields
from fd_bddc.subdomains.interface import find_interface
from fd_bddc.subdomains.partition import Partition
from fd_bddc.substructuring.errors import SingularOperatorError, TooFewConstraints
from fd_bddc.substructuring.layout import Cells
from fd_bddc.substructuring.local_solvers import LocalSolvers
from fd_bddc.substructuring.nodal_solver import NodalSolver

# How often constraints are added in one update. A free motion can hide behind another.
_MOST_REINFORCEMENTS = 6


def _sizes(fields: Fields, options: Options) -> tuple[int, int]:
    """H/h on a grid and on other meshes, by measurement: see docs/performance.md.

    On a large mesh the coarse problem sets it. Off a grid, factors that outlive the active sets
    make larger subdomains pay.
    """
    if options.subdomain_size:
        return options.subdomain_size, options.subdomain_size
    grid, other, large = {1: (256, 256, 256), 2: (16, 20, 32), 3: (6, 7, 8)}[
        fields.mesh.topological_dimension]
    if fields.exchange.global_size > 2e6:
        grid = other = large
    degree = fields.nodal_space.ufl_element().degree()
    return max(grid // degree, 2), max((grid if options.follows_paper else other) // degree, 2)


class DecomposedForm:
    """The subdomains of a form, their constraints, and the solver that is made of them."""

    @event("BDDCDecompose")
    def __init__(self, form: Any, bcs: Sequence[Any], options: Options, labels: Any,
                 form_compiler_parameters: dict[str, Any] | None, motions: Sequence[Floats],
                 prefix: str) -> None:
        """`motions` are the rank's parts of vectors that the default constraints must control."""
        self.options = options
        self.fields = fields = Fields(form, bcs)
        self.elements = ElementMatrices(form, fields, form_compiler_parameters)
        self._partition = Partition(fields.nodal_space, fields.exchange.size,
                                    *_sizes(fields, options), labels)
        self.subdomain, self.size = self._partition.subdomain, self._partition.size
        cells = fields.cells(self._partition.coordinates)
        self.interface = find_interface(cells, self.subdomain, fields.exchange)
        self.primal_space = self._primal_space(motions)
        self.solver = NodalSolver(self._local_solvers(cells), self.constraints,
                                  fields.mesh.topological_dimension, options, prefix)
        self._work = None if fields.in_place else np.empty(fields.work_size)

    @property
    def local(self) -> LocalSolvers:
        return self.solver.local

    def on_boundary(self) -> Mask:
        """Whether each node lies on the boundary of the mesh. Collective."""
        marks = np.zeros(self.fields.exchange.size, np.int32)
        marks[_firedrake.boundary_nodes(self.fields.nodal_space)] = 1
        return self.fields.exchange.combine(marks, MPI.MAX) > 0

    def factorise(self, singular: bool) -> None:
        """Follow the form's coefficients, and add constraints where these prove too few.

        `singular` says that the sum of the element matrices is known to have a kernel.
        """
        try:
            for left in reversed(range(_MOST_REINFORCEMENTS + 1)):
                self._assemble()
                try:
                    return self.solver.factorise(singular, left > 0 and self.options.type != "bnn")
                except TooFewConstraints as error:
                    if not (left and self._reinforce(error.nodes)):
                        raise SingularOperatorError(str(error)) from None
        except BaseException:
            self.elements.forget()
            raise

    def solve(self, b: Floats, x: Floats, transpose: bool, iterate: bool = True) -> None:
        """Eliminate the discontinuous fields from K x = b, solve for the others, and go back.

        Unless it may `iterate`, the method is applied once, which is a linear map.
        """
        fields, local, submesh_fields = self.fields, self.local, self.elements.submesh_fields
        work = x if self._work is None else self._work
        fixed = fields.to_work(b, work)
        nodal = fields.nodal_part(work)
        if submesh_fields:
            submesh_fields.condense(work, transpose)
        if local.has_cell_unknowns:
            local.condense_cells(work, transpose)
        if fields.has_discontinuous:
            fields.exchange.reduce(nodal)
            fields.clear_fixed(work)
        self.solver.solve(nodal, transpose, iterate)
        self.extend_to_discontinuous(work, transpose)
        fields.from_work(work, fixed, x)

    def extend_to_discontinuous(self, work: Floats, transpose: bool) -> None:
        """Replace their right-hand side in a work vector by their solution, given the others'."""
        if self.fields.has_discontinuous:
            self.fields.exchange.broadcast(self.fields.nodal_part(work))
            self.fields.clear_fixed(work)
        if self.local.has_cell_unknowns:
            self.local.extend_cells(work, transpose)
        if self.elements.submesh_fields:
            self.elements.submesh_fields.extend(work, transpose)

    def _primal_space(self, motions: Sequence[Floats]) -> PrimalSpace:
        fields, nodes, name = self.fields, self.interface.nodes, self.options.primal
        dimension = fields.mesh.topological_dimension
        rotations = fields.count >= dimension
        columns, corners = [np.empty((len(nodes), 0))], True
        if name == "auto":
            # In 3D the moments' larger coarse problem costs more than the iterations that they save.
            name = "moments" if dimension < 3 or rotations else "edges"
            # Off a grid, so do corners: there are more of them than of faces.
            corners = name == "moments" or self._partition.alike
            columns += [fields.at_all_nodes(motion)[nodes] for motion in motions]
        ends = self.on_boundary()[nodes] if name == "moments" else np.zeros(len(nodes), bool)
        return PrimalSpace(name, dimension, ends, corners, rotations, np.hstack(columns),
                           np.zeros(len(nodes), np.int32))

    def _local_solvers(self, cells: Cells) -> LocalSolvers:
        """Make the constraints of `primal_space`, and local solvers for them."""
        if self.options.type == "bnn":
            self.constraints = mean_constraints(self.interface)
            self.corners = np.zeros(len(self.interface.nodes), bool)
        else:
            self.constraints, self.corners = primal_constraints(
                cells, self.interface, self.primal_space)
        return LocalSolvers(cells, self.subdomain, self.interface, self.constraints,
                            self._partition.alike)

    def _reinforce(self, nodes: Mask) -> bool:
        """Add constraints at some interface nodes. False if there are none left to add."""
        exchange, before = self.interface.exchange, self.primal_space.reinforcement
        after = exchange.combine(np.minimum(before + nodes, max(Reinforcement)).astype(np.int32),
                                 MPI.MAX)
        if not anywhere(exchange.comm, after != before):
            return False
        self.primal_space = replace(self.primal_space, reinforcement=after)
        local = self._local_solvers(self.fields.cells(self._partition.coordinates))
        self.solver.use(local, self.constraints)
        self.elements.forget()
        return True

    def _assemble(self) -> None:
        """Subdomains in which no coefficient changed are left alone."""
        local = self.local
        changed = np.zeros(local.count, bool)
        changed[self.subdomain[self.elements.refresh()]] = True
        # One subdomain stands for each kind, and if it is unchanged it has its matrix.
        kinds = self.elements.kinds(local, self.subdomain)
        order = np.lexsort((changed, kinds))
        chosen = order[np.searchsorted(kinds[order], kinds)]
        new = np.unique(chosen[changed[chosen]])
        local.assemble(self.elements.batches(new, local.cells, local.first_cell),
                       np.where(changed, chosen, np.arange(local.count)))
