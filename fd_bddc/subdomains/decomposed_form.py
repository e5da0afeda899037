"""A bilinear form split into subdomains, with its local matrices factorised."""

import warnings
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
from fd_bddc.subdomains.assembly import Assembly
from fd_bddc.subdomains.constraints import mean_constraints
from fd_bddc.subdomains.fields import Fields
from fd_bddc.subdomains.levels import next_level
from fd_bddc.subdomains.mesh_decomposition import decompose
from fd_bddc.subdomains.primal_space import Reinforcement, first_primal_space, held_nodes
from fd_bddc.subdomains.saddle_point import Survey, require_pressure_level
from fd_bddc.substructuring.adaptive import adaptive_weights
from fd_bddc.substructuring.bddc import InterfaceBDDC
from fd_bddc.substructuring.errors import SINGULAR, SingularOperatorError
from fd_bddc.substructuring.hardness import Examinations
from fd_bddc.substructuring.layout import Constraints
from fd_bddc.substructuring.nodal_solver import NodalSolver
from fd_bddc.substructuring.plan import Plan, Report

# How often the plan is revised in one update. A free motion can hide behind another.
_MOST_REVISIONS = 6
# The units of the fields follow the coefficients once they are off by more than this factor.
_UNIT_DRIFT = 4


class DecomposedForm:
    """One operator on a mesh's subdomains: its matrices, its plan, and the solver made of them."""

    @event("BDDCDecompose")
    def __init__(self, form: ufl.Form, blocks: Sequence[ufl.Form] | None,
                 bcs: Sequence[fd.DirichletBC], options: Options, labels: object,
                 form_compiler_parameters: dict[str, object] | None, motions: Sequence[Floats],
                 prefix: str) -> None:
        """Partition the mesh and make the first plan. Nothing is factorised yet.

        `blocks` are those of a `Structure`, and `labels` is a user's partition or None. `motions`
        are the rank's parts of vectors that the default constraints must control.
        """
        self.options = options
        self.fields = fields = Fields(form, bcs)
        self.elements = Assembly(form, blocks, fields, form_compiler_parameters)
        #: If the fields have different degrees, they are `_balanced`: each group of nodes has a
        #: unit, and the local matrices are D K D, with these units in D.
        self._units: Floats | None = None
        self._balanced, self._singular = fields.nodes.scalar, False
        self._is_pressure = np.zeros(len(fields.nodes.groups), bool)
        if fields.nodes.scalar:
            self.elements.refresh()
            survey = Survey(fields, self.elements)
            self._is_pressure = survey.is_pressure
        self._split = split = decompose(fields, self._is_pressure, options, labels)
        self.subdomain, self.size, self.interface = split.subdomain, split.size, split.interface
        fluxes = (survey.fluxes(split.cells.nodes, self.subdomain, self.interface)
                  if self._is_pressure.any() else [])
        self.primal_space = first_primal_space(options.primal, fields, split.shapes, motions,
                                               fluxes)
        dimension = fields.mesh.topological_dimension
        plan = Plan(self._make_constraints(), options.chosen("local"), options.chosen("scaling"),
                    partial(next_level, options, dimension, prefix))
        self.solver = NodalSolver(self.elements.matrices_on(split.shapes), plan, dimension, prefix)
        self.local, self._examinations = self.solver.local, Examinations()
        self._work = None if fields.in_place else np.empty(fields.work_size)
        #: The Krylov iterations of the latest solve.
        self.iterations = 0

    @property
    def constraints(self) -> Constraints:
        return self.solver.plan.constraints

    @property
    def adaptive_counts(self) -> Indices:
        """For each interface class that the rank owns, how many adaptive constraints it has."""
        node_class = self.constraints.node_class
        counts = np.zeros(self.constraints.class_count, int)
        for weight in self.primal_space.adaptive:
            counts[np.unique(node_class[weight != 0])] += 1
        return counts

    @property
    def deluxe_classes(self) -> Mask:
        """Whether each interface class has deluxe weights."""
        if isinstance(self.solver.method, InterfaceBDDC):
            return self.solver.method.averaging.deluxe_classes
        return np.zeros(self.constraints.class_count, bool)

    def factorise(self, singular: bool) -> None:
        """Assemble what has changed, and revise the plan until the factors are sound. Collective.

        `singular` says that the sum of the element matrices is known to have a nullspace.
        """
        self._singular = singular
        self._assemble()
        if plan := self._with_held_nodes():
            self.solver.follow(plan)
        if self.options.primal == "adaptive" and self._is_due_for_examination():
            self.solver.follow(self._with_adaptive_constraints())
        for left in reversed(range(1 if self.options.type == "bnn" else 1 + _MOST_REVISIONS)):
            report = self.solver.factorise(singular, strict=left > 0)
            if report.doubtful or report.fault and not singular:
                require_pressure_level(self.fields, self._is_pressure, self.solver.schur)
            if not (left and (plan := self._revised(report))):
                break
            self.solver.follow(plan)
        _accept(report)

    def follow_coefficients(self) -> None:
        """Factorise again, with the same plan, if a coefficient has changed."""
        if anywhere(self.local.comm, self._assemble()):
            _accept(self.solver.factorise(self._singular, strict=False))

    def keep_own_units(self) -> None:
        """Stop balancing the fields, so that the local matrices are the form's own from now on."""
        if self._balanced:
            self._balanced, self._units = False, None
            self.elements.set_units(None)
            self.factorise(self._singular)

    def solve(self, b: Floats, x: Floats, transpose: bool, iterate: bool = True) -> None:
        """Solve K x = b, for the rank's parts of two PETSc vectors.

        The discontinuous fields are eliminated first, and solved for last. Unless it may `iterate`,
        the preconditioner is applied once, which is a linear map.
        """
        work, solver = x if self._work is None else self._work, self.solver
        fixed, nodal = self._condense(b, work, transpose), self.fields.nodal_part(work)
        self.iterations = 0
        if not iterate:
            solver.apply(nodal, transpose)
        while iterate and not solver.solve(nodal, transpose):
            self.iterations += solver.iterations
            solver.follow(replace(solver.plan, local="coupled"))
            _accept(solver.factorise(self._singular, strict=False))
        self.iterations += solver.iterations
        self.extend_to_discontinuous(work, transpose)
        self.fields.from_work(work, fixed, x)

    def apply_to_many(self, loads: Sequence[Floats], solutions: Sequence[Floats],
                      transpose: bool) -> None:
        """`solve` without iterating, for several right-hand sides that share each local solve."""
        fields, works = self.fields, np.empty((len(loads), self.fields.work_size))
        fixed = [self._condense(b, work, transpose) for b, work in zip(loads, works, strict=True)]
        nodal = np.stack([fields.nodal_part(work) for work in works], axis=-1)
        self.solver.apply(nodal, transpose)
        for column, work in enumerate(works):
            fields.nodal_part(work)[:] = nodal[..., column]
            self.extend_to_discontinuous(work, transpose)
            fields.from_work(work, fixed[column], solutions[column])
        self.iterations = 1

    def extend_to_discontinuous(self, work: Floats, transpose: bool) -> None:
        """Finish a solution in a work vector, whose continuous unknowns are solved for.

        The discontinuous unknowns still hold their right-hand side, which their solution replaces.
        """
        if self.fields.has_discontinuous:
            self.fields.exchange.broadcast(self.fields.nodal_part(work))
            self.fields.clear_fixed(work)
        if self.local.shapes.has_cell_unknowns:
            self.local.matrices.extend_cells(work, transpose)
        self._apply_units(work)
        if self.elements.submesh_fields:
            self.elements.submesh_fields.extend(work, transpose)

    def _condense(self, b: Floats, work: Floats, transpose: bool) -> Floats:
        """Fill a work vector with the load on the continuous fields. Returns the fixed values."""
        fields = self.fields
        fixed = fields.to_work(b, work)
        if self.elements.submesh_fields:
            self.elements.submesh_fields.condense(work, transpose)
        self._apply_units(work)
        if self.local.shapes.has_cell_unknowns:
            self.local.matrices.condense_cells(work, transpose)
        if fields.has_discontinuous:
            fields.exchange.reduce(fields.nodal_part(work))
            fields.clear_fixed(work)
        return fixed

    def _assemble(self) -> bool:
        """Bring the local matrices up to date. Returns whether any of the rank's has changed."""
        try:
            self.elements.refresh()
            if self._balanced:
                self._follow_units()
            return self.elements.update(self.local.matrices, self.subdomain)
        except BaseException:
            self.elements.forget()
            raise

    def _apply_units(self, work: Floats) -> None:
        """The local solvers hold D K D, so a load and a solution are both multiplied by D."""
        if self._units is not None:
            nodal = self.fields.nodal_part(work)
            for group, unit in zip(self.fields.nodes.groups[1:], self._units[1:], strict=True):
                nodal[group.owned] *= unit
                nodal[group.ghosts] *= unit

    def _follow_units(self) -> None:
        """Choose units in which all groups have pivots of one size, unless the old ones will do."""
        fields, units, before = self.fields, Survey(self.fields, self.elements).units, self._units
        if before is None or np.maximum(units / before, before / units).max() > _UNIT_DRIFT:
            self._units, of_rows = units, np.ones(self.elements.size)
            of_rows[fields.nodal_rows()] = units[fields.nodes.group_in_cell(), None]
            self.elements.set_units(of_rows)

    def _make_constraints(self) -> Constraints:
        """The constraints that `primal_space` now asks for. It sets `corners` too."""
        if self.options.type == "bnn":
            self.corners = np.zeros(len(self.interface.nodes), bool)
            return mean_constraints(self.interface)
        constraints, self.corners = self._split.constraints(self.primal_space)
        return constraints

    def _revised(self, report: Report) -> Plan | None:
        """The plan that a factorisation calls for, or None if there is no better one."""
        if report.weak is not None:
            return self._with_reinforcement(report.weak)
        if (not (report.doubtful or self.options.follows_paper) and self._is_due_for_examination()
                and self.solver.amplifies(self.options.threshold)):
            return self._with_adaptive_constraints()
        return None

    def _with_held_nodes(self) -> Plan | None:
        """A plan in which each node where a bound holds the state is primal, or None to keep ours.

        Otherwise each such node costs an iteration, since both of its subdomains hold it on their
        own. The plan stays unless a node is newly held, or more than half have been released.
        """
        if self.options.primal != "auto" or self.options.follows_paper:
            return None
        held, before = held_nodes(self.local.matrices), self.primal_space.held
        new, count, count_before = self.local.comm.allreduce(np.array(
            [np.count_nonzero(nodes) for nodes in (held & ~before, held, before)]))
        if not new and 2 * count >= count_before:
            return None
        self.primal_space = replace(self.primal_space, held=held)
        return replace(self.solver.plan, constraints=self._make_constraints())

    def _is_due_for_examination(self) -> bool:
        """Whether the operator can have adaptive constraints, and is new. Collective.

        It is true only once for each operator.
        """
        return (isinstance(self.solver.method, InterfaceBDDC) and not self._is_pressure.any()
                and self._examinations.is_due(self.local.matrices))

    def _with_adaptive_constraints(self) -> Plan:
        """A plan with the constraints that the eigenproblems ask for.

        These count on deluxe scaling. A further level would lack them, so ``auto`` adds none.
        """
        options, plan, space = self.options, self.solver.plan, self.primal_space
        weights = adaptive_weights(self.local, options.threshold)
        self.primal_space = replace(space, adaptive=(*space.adaptive, *weights.T), corners=True)
        return replace(plan, constraints=self._make_constraints(),
                       scaling="stiffness" if options.scaling == "stiffness" else "deluxe",
                       next_level=None if options.chosen("levels") == "auto" else plan.next_level)

    def _with_reinforcement(self, nodes: Mask) -> Plan | None:
        """A plan with more constraints at some interface nodes, or None if none is left to add."""
        exchange, before = self.interface.exchange, self.primal_space.reinforcement
        after = exchange.combine(np.minimum(before + nodes, max(Reinforcement)).astype(np.int32),
                                 MPI.MAX)
        if not anywhere(exchange.comm, after != before):
            return None
        self.primal_space = replace(self.primal_space, reinforcement=after)
        return replace(self.solver.plan, constraints=self._make_constraints())


def _accept(report: Report) -> None:
    """Tell the user what is left wrong at the end of a set-up."""
    if report.fault:
        raise SingularOperatorError(report.fault)
    if report.doubtful:
        warnings.warn(f"{SINGULAR} The solution may not be unique.", RuntimeWarning, stacklevel=1)
