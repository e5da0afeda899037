"""BDDC in time, where only the coarse problem couples the steps, the state and the adjoint.

A small subdomain forgets within a step what it held, and hardly feels the control. So its solves
have only K = τA + M, with one factorisation, and take all steps as right-hand sides together.
"""

from itertools import pairwise

import firedrake as fd
import numpy as np

from fd_bddc.common.arrays import Floats, offsets
from fd_bddc.common.events import event
from fd_bddc.newton import parameters
from fd_bddc.newton.in_time.coarse import CoarseSpace, CoarseSystem
from fd_bddc.newton.in_time.model import TransientModel
from fd_bddc.newton.in_time.preconditioner import StateOperator
from fd_bddc.newton.in_time.system import System
from fd_bddc.options import Options
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.form_analysis import holds, total
from fd_bddc.problems.sampling import is_scalar_p1
from fd_bddc.problems.step_expansion import ADJOINT, RATE, STATE
from fd_bddc.subdomains.decomposed_form import DecomposedForm
from fd_bddc.substructuring.bddc import InterfaceBDDC

# All steps of so many nodes stay in the cache while they are transposed.
_RUN = 512


def suits(model: TransientModel, operator: StateOperator) -> bool:
    """Whether all steps have one K, with nothing but M between them, and a lumped mass will do."""
    forms, controls = model.stages[0].forms, model.controls
    parts = [forms.blocks[pair] for pair in ((ADJOINT, STATE), (ADJOINT, RATE))
             if pair in forms.blocks]
    return (is_scalar_p1(model.statement.step.V) and model.statement.theta == 1
            and len(set(map(id, operator.steps))) == 1 and len(operator.blocks) == len(parts) == 2
            and not holds(total(parts), *forms.functions) and model.steps > 1
            and not total(parts).integrals_by_type("interior_facet")
            and all(isinstance(place, ControlSpace) and model.is_flat(place)
                    and place in controls.changing for place in controls.fields))


class Subdomains:
    """The factors of K on each subdomain, and the coarse basis."""

    @event("TimeDecompose")
    def __init__(self, model: TransientModel, operator: StateOperator, options: Options) -> None:
        step, blocks = model.statement.step, model.stages[0].forms.blocks
        form = (fd.Constant(model.controls.lengths[0]) * blocks[ADJOINT, STATE]
                + blocks[ADJOINT, RATE])
        self._decomposed = decomposed = DecomposedForm(
            form, None, step.conditions.homogeneous(lambda _: [step.V]), options, None, None, [],
            "fd_bddc_in_time_")
        decomposed.factorise(singular=False)
        self._schur, self._local, method = (decomposed.solver.schur, decomposed.local,
                                            decomposed.solver.method)
        if not isinstance(method, InterfaceBDDC):
            raise ArithmeticError("The mesh is one subdomain.")
        self._averaging, primal, self._ones = method.averaging, method.primal, np.ones(1)
        self._nodes = self._local.shapes.whole_nodes
        #: Each node's row in a `_whole` vector. Dirichlet nodes share a spare one at its end.
        self._places = np.full(len(operator.free), len(self._nodes))
        self._places[self._nodes] = np.arange(len(self._nodes))
        self._runs = [slice(first, first + _RUN) for first in range(0, len(self._places), _RUN)]
        self.coarse = CoarseSpace(model.comm, primal.exchange.global_numbers[primal.numbers],
                                  self._local.primal_sizes, primal.exchange.global_size)
        self._basis = self._coarse_basis()
        self.free, capacity = operator.free, np.zeros((1, len(operator.free)))
        capacity[0] = operator.steps[0].before.getRowSum().array_r
        self.K, = self.coarse.matrices(self._local.coarse_matrices[:, None])
        self.M, = self.coarse.matrices(self.projected(capacity))
        mass = model.by_step(model.mass)[:1] * self.free
        #: The largest answer of the local solves to a load of one, at each node.
        self.reach = np.empty_like(mass)
        self.finish(*self.begin(mass, False)[:2], np.zeros((1, self.coarse.count)), self.reach,
                    False)
        self.reach = abs(self.reach[0]) / model.by_step(model.mass)[0]
        self.capacity = model.total(capacity)
        #: The share of a state that a subdomain still holds after a step.
        self.memory = model.largest(self.reach * abs(capacity[0]))

    def projected(self, diagonals: Floats) -> Floats:
        """The subdomains' coarse matrices, in a column for each row of diagonal entries."""
        shapes, restriction = self._local.shapes, self._schur.restriction
        whole = self._whole(diagonals)[:-1]
        shares = restriction.assemble(np.ones(len(shapes.broken_nodes)))[:, None]
        parts = whole, restriction.restrict(whole[shapes.interior_count:] / shares)
        entries = []
        for basis, *where in self._basis:
            products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
            entries.append(products.T @ np.vstack([part[own] for part, own
                                                   in zip(parts, where, strict=True)]))
        return np.vstack([np.empty((0, len(diagonals))), *entries])

    @event("TimeLocalSolves")
    def begin(self, load: Floats, transpose: bool) -> tuple[Floats, Floats, Floats]:
        """What `finish` needs, and the coarse load. Loads have a row for each step."""
        whole = self._whole(load)
        broken = self._averaging.share(
            self._schur.condense(whole[:-1], whole[:-1], transpose, self._ones))
        return whole, broken, self.coarse.loads(self._local.restrict_to_primal(broken, transpose))

    @event("TimeLocalSolves")
    def finish(self, whole: Floats, broken: Floats, coarse: Floats, result: Floats,
               transpose: bool) -> None:
        """Fill `result`, given the solution of the coarse problem."""
        broken = self._local.solve_dual(broken, coarse.T[self.coarse.numbers], transpose)
        self._schur.extend(whole[:-1], self._averaging.average(broken), transpose, self._ones)
        for run in self._runs:
            result[:, run] = whole[self._places[run]].T

    def _whole(self, rows: Floats) -> Floats:
        """As the local solves take them: a column for each row, with the nodes in their order."""
        whole = np.empty((len(self._nodes) + 1, len(rows)))
        for run in self._runs:
            whole[self._places[run]] = rows[:, run].T
        whole[-1] = 0
        return whole

    def _coarse_basis(self) -> list[tuple[Floats, slice, slice]]:
        """For each subdomain: its basis, and where its interior and its interface nodes stand."""
        local, shapes, sizes = self._local, self._local.shapes, self._local.primal_sizes
        width = max(local.comm.allgather(int(sizes.max(initial=1))))
        units = np.eye(width)[np.arange(sizes.sum()) - np.repeat(offsets(sizes)[:-1], sizes)]
        traces = local.solve_dual(np.zeros((len(shapes.broken_nodes), width)), units, False)
        local.extend(interiors := np.zeros((shapes.interior_count, width)), traces, False,
                     self._ones)
        inner, outer = ([slice(*ends) for ends in pairwise(offsets(counts))] for counts in (
            shapes.node_counts - shapes.interface_sizes, shapes.interface_sizes))
        return [(np.vstack([interiors[own, :size], traces[shared, :size]]), own, shared)
                for size, own, shared in zip(sizes, inner, outer, strict=True)]


class BDDCInTime:
    """The preconditioner for one Newton system, whose L and N are lumped."""

    def __init__(self, system: System, subdomains: Subdomains) -> None:
        self._system, self._subdomains = system, subdomains
        model, linearisation = system.model, system.linearisation
        ones = np.tile(subdomains.free, model.steps)
        self._diagonals = [np.maximum(model.by_step(values), 0) for values in (
            linearisation.apply(ones, 0.0, 0.0)[0] + model.mass * system.slopes.stiffness,
            -linearisation.apply(0.0, 0.0, system.response(linearisation.means(0.0, ones)))[1])]
        L, N = (values.max(axis=0) for values in self._diagonals)
        #: Whether the local solves leave out little enough.
        self.serves = (subdomains.memory < parameters.FORGETS and model.largest(
            subdomains.reach ** 2 * L * N) < parameters.HARDLY_COUPLED ** 2)

    def set_up(self, least: float | None) -> None:
        """Make the `CoarseSystem`, which takes that argument."""
        subdomains = self._subdomains
        L, N = (subdomains.coarse.matrices(subdomains.projected(values))
                for values in self._diagonals)
        self._coarse, self._diagonals = CoarseSystem(subdomains.K, subdomains.M, L, N, least), []

    def apply(self, load: Floats, result: Floats) -> None:
        system, subdomains = self._system, self._subdomains
        (f, h), (y, p) = (map(system.model.by_step, system.parts(values)[:2])
                          for values in (load, result))
        *of_adjoint, first = subdomains.begin(f, True)
        *of_state, second = subdomains.begin(h, False)
        state, adjoint = self._coarse.solve(first, second)
        subdomains.finish(*of_state, state, y, False)
        subdomains.finish(*of_adjoint, adjoint, p, True)
