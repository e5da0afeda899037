"""A bilinear form split into subdomains, with its local matrices factorised."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from fd_bddc.common.arrays import Floats, Indices, Mask
from fd_bddc.common.collective import anywhere
from fd_bddc.common.events import event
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
from fd_bddc.subdomains.levels import next_level
from fd_bddc.subdomains.partition import Partition
from fd_bddc.subdomains.saddle_point import Survey, require_pressure_level, stranded_pressures
from fd_bddc.substructuring.bddc import TwoLevelBDDC
from fd_bddc.substructuring.errors import (
    BetterConstraints,
    SingularOperatorError,
    TooFewConstraints,
)
from fd_bddc.substructuring.layout import Cells
from fd_bddc.substructuring.local_solvers import LocalSolvers
from fd_bddc.substructuring.nodal_solver import NodalSolver

# How often constraints are added in one update. A free motion can hide behind another.
_MOST_REINFORCEMENTS = 6
# The units of the fields follow the coefficients once they are off by more than this factor.
_UNIT_DRIFT = 4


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
    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC], options: Options,
                 labels: object, form_compiler_parameters: dict[str, object] | None,
                 motions: Sequence[Floats], prefix: str) -> None:
        """`motions` are the rank's parts of vectors that the default constraints must control."""
        self.options = options
        self.fields = fields = Fields(form, bcs)
        self.elements = ElementMatrices(form, fields, form_compiler_parameters)
        self._partition = Partition(fields.nodal_space, fields.exchange.size,
                                    *_sizes(fields, options), labels)
        self.subdomain, self.size = self._partition.subdomain, self._partition.size
        self._units = np.ones(len(fields.nodes.groups))
        self._balanced, self._singular = fields.nodes.scalar, False
        self._is_pressure = np.zeros(len(self._units), bool)
        if fields.nodes.scalar:
            self.elements.refresh()
            survey = Survey(fields, self.elements)
            self._is_pressure = survey.is_pressure
        cells = self._cells()
        self.interface = find_interface(cells, self.subdomain, fields.exchange)
        fluxes = []
        if self._is_pressure.any():
            if anywhere(fields.mesh.comm, stranded := stranded_pressures(cells, self.interface)):
                self.interface = find_interface(cells, self.subdomain, fields.exchange, stranded)
            fluxes = survey.fluxes(cells.nodes, self.subdomain, self.interface)
        self.elements.forget()
        self.primal_space = self._primal_space(motions, fluxes)
        dimension = fields.mesh.topological_dimension
        self.solver = NodalSolver(self._local_solvers(cells), self.constraints, dimension, options,
                                  prefix, partial(next_level, options, dimension, prefix))
        self._work = None if fields.in_place else np.empty(fields.work_size)

    @property
    def local(self) -> LocalSolvers:
        return self.solver.local

    @property
    def adaptive_counts(self) -> Indices:
        """For each interface class that the rank owns, how many adaptive constraints it has."""
        node_class = self.constraints.node_class
        counts = np.zeros(len(self.constraints.first) - 1, int)
        for weight in self.primal_space.adaptive:
            counts[np.unique(node_class[weight != 0])] += 1
        return counts

    @property
    def deluxe_classes(self) -> Mask:
        """Whether each interface class has deluxe weights."""
        if isinstance(self.solver.method, TwoLevelBDDC):
            return self.solver.method.averaging.deluxe_classes
        return np.zeros(len(self.constraints.first) - 1, bool)

    def factorise(self, singular: bool) -> None:
        """Follow the form's coefficients, and add constraints where these prove too few.

        `singular` says that the sum of the element matrices is known to have a kernel.
        """
        self._singular = singular
        try:
            for left in reversed(range(_MOST_REINFORCEMENTS + 1)):
                self._assemble()
                try:
                    self.solver.factorise(singular, left > 0 and self.options.type != "bnn")
                    if self.solver.doubtful:
                        self._explain_kernel()
                    return
                except BetterConstraints as better:
                    adaptive = (*self.primal_space.adaptive, *better.weights.T)
                    self._constrain(replace(self.primal_space, adaptive=adaptive, corners=True))
                except TooFewConstraints as error:
                    if not singular:
                        self._explain_kernel()
                    if not (left and self._reinforce(error.nodes)):
                        raise SingularOperatorError(str(error)) from None
        except BaseException:
            self.elements.forget()
            raise

    def follow_coefficients(self) -> None:
        """Factorise again, with the same constraints, if a coefficient has changed."""
        if anywhere(self.local.comm, self._assemble()):
            self.solver.factorise(self._singular, can_constrain=False)

    def keep_own_units(self) -> None:
        """From now on the local matrices are the form's own, whatever the units of its fields."""
        if self._balanced:
            self._balanced, self.elements.factors = False, None
            self._units.fill(1)
            self.elements.forget()
            self.factorise(self._singular)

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
        self._apply_units(work)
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
        self._apply_units(work)
        if self.elements.submesh_fields:
            self.elements.submesh_fields.extend(work, transpose)

    def _cells(self) -> Cells:
        return self.fields.cells(self._partition.coordinates, self._is_pressure)

    def _explain_kernel(self) -> None:
        require_pressure_level(self.fields, self._is_pressure, self.solver.schur)

    def _apply_units(self, work: Floats) -> None:
        """The local solvers hold D K D, so a load and a solution are both multiplied by D."""
        nodal = self.fields.nodal_part(work)
        for group, unit in zip(self.fields.nodes.groups[1:], self._units[1:], strict=True):
            nodal[group.owned] *= unit
            nodal[group.ghosts] *= unit

    def _follow_units(self) -> bool:
        """Give all groups of nodes pivots of one size. True if that changes the matrices."""
        fields, units = self.fields, Survey(self.fields, self.elements).units
        drift = np.maximum(units / self._units, self._units / units).max()
        if self.elements.factors is not None and drift <= _UNIT_DRIFT:
            return False
        self._units, factors = units, np.ones(self.elements.size)
        factors[fields.nodal_rows()] = units[fields.nodes.group_in_cell(), None]
        self.elements.factors = np.outer(factors, factors)
        return True

    def _primal_space(self, motions: Sequence[Floats], fluxes: list[Floats]) -> PrimalSpace:
        fields, nodes, name = self.fields, self.interface.nodes, self.options.primal
        dimension = fields.mesh.topological_dimension
        rotations = fields.count * max(group.copies for group in fields.nodes.groups) >= dimension
        columns: list[Floats] = [np.empty((len(nodes), 0))]
        corners = True
        if name in ("auto", "adaptive"):
            # In 3D the moments' larger coarse problem costs more than the iterations they save.
            name = "moments" if dimension < 3 or rotations else "edges"
            # Off a grid, so do corners: there are more of them than of faces.
            corners = name == "moments" or self._partition.alike
            columns += [fields.at_all_nodes(motion)[nodes] for motion in motions]
        ends = fields.on_boundary()[nodes] if name == "moments" else np.zeros(len(nodes), bool)
        return PrimalSpace(name, dimension, ends, corners, rotations, np.hstack(columns),
                           np.zeros(len(nodes), np.int32), *fields.nodes.identify(nodes), fluxes)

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
        self._constrain(replace(self.primal_space, reinforcement=after))
        return True

    def _constrain(self, space: PrimalSpace) -> None:
        self.primal_space = space
        local = self._local_solvers(self._cells())
        self.solver.use(local, self.constraints)
        self.elements.forget()

    def _assemble(self) -> Mask:
        """Assemble the subdomains in which a coefficient has changed, and return which they are."""
        local = self.local
        changed = np.zeros(local.count, bool)
        changed[self.subdomain[self.elements.refresh()]] = True
        if self._balanced and self._follow_units():
            changed[:] = True
        # One subdomain stands for each kind, and if it is unchanged it has its matrix.
        kinds = self.elements.kinds(local, self.subdomain)
        order = np.lexsort((changed, kinds))
        chosen = order[np.searchsorted(kinds[order], kinds)]
        new = np.unique(chosen[changed[chosen]])
        local.assemble(self.elements.batches(new, local.cells, local.first_cell),
                       np.where(changed, chosen, np.arange(local.count)))
        return changed
