"""Assembles the derivatives of one step's Lagrangian, about the point that its forms hold."""

from collections import defaultdict
from collections.abc import Callable
from itertools import combinations_with_replacement, pairwise
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, offsets
from fd_bddc.problems.form_analysis import holds, substitute, switches_on, total
from fd_bddc.problems.statement import Statement
from fd_bddc.problems.step_expansion import RATE, StepExpansion, Unknown
from fd_bddc.problems.terms import Gauge
from fd_bddc.spacetime.matrices import from_rows, on_ranks, sparse_rows, transposed

#: Two groups of unknowns: those of a matrix's rows, and of its columns.
GroupPair = tuple[int, int]


class StepForms:
    """The derivatives of a `StepExpansion`, sorted by groups of unknowns, and their assembly.

    It outlives a solve, so that each form is compiled and set up once.
    """

    def __init__(self, statement: Statement, rate: fd.Function) -> None:
        self.statement, self.comm = statement, statement.V.comm
        self.expansion = expansion = StepExpansion(statement, rate)
        controls, unknowns = statement.controls, expansion.unknowns
        #: How many unknowns of each group the rank has.
        self.sizes = [len(_firedrake.values_of(rate))] * 3 + [
            *(place.size for place in controls.fields), 0 if self.comm.rank else controls.count]
        self.functions = [unknown.function for unknown in unknowns]
        self._second: dict[GroupPair, list[tuple[Unknown, Unknown, ufl.Form]]] = defaultdict(list)
        for (row, column), form in expansion.second.items():
            self._second[row.group, column.group].append((row, column, form))
        #: For each pair of groups, the sum of its forms. It tells what the block depends on.
        self.blocks = {pair: total(form for *_, form in entries)
                       for pair, entries in self._second.items()}
        #: The groups by which the Lagrangian's derivative is affine in the unknowns. It is then its
        #: value at zero plus the blocks times the unknowns, and needs no assembly at each point.
        self.affine = {group for group in range(len(self.sizes)) if not (
            any(holds(form, *self.functions) for pair, form in self.blocks.items() if group in pair)
            or any(switches_on(form, *self.functions) for unknown, form in expansion.first.items()
                   if unknown.group == group))}
        zeros = {f: ufl.zero(*f.ufl_shape) for f in self.functions}
        #: For each group, the derivative by each of its unknowns. For an affine group it is taken
        #: at zero.
        self.gradients: dict[int, dict[Unknown, ufl.Form]] = defaultdict(dict)
        for unknown, form in expansion.first.items():
            form = substitute(form, zeros) if unknown.group in self.affine else form
            if form.integrals():
                self.gradients[unknown.group][unknown] = form
        #: The groups that make up the vector which the `terms` read, in their order.
        self.stacked = [group for group in range(len(self.sizes)) if group != RATE]
        self.used = {unknown.group for unknown in expansion.first} | set(
            self.stacked if statement.terms else ())
        self.assemble: Callable[[ufl.Form], Any] = _Assemblers()

    def gradient(self, group: int, result: Floats) -> None:
        """Assemble a group's `gradients` into `result`."""
        for unknown, form in self.gradients[group].items():
            value = self.assemble(form)
            if unknown.slot is None:
                result[:] = _firedrake.values_of(value)
            elif not self.comm.rank:
                result[unknown.slot] = value

    def block(self, pair: GroupPair) -> PETSc.Mat:
        """Assemble the second derivative by a pair of groups, into a new matrix."""
        numbers, count = self.expansion.numbers, self.statement.controls.count
        entries, columns = self._second[pair], self.sizes[pair[1]]
        if pair[0] != numbers:
            return from_rows(self.comm, sparse_rows(self.assemble(entries[0][2]).petscmat), columns)
        values = np.zeros((count if pair[1] == numbers else columns, count))
        for row, column, form in entries:
            value = self.assemble(form)
            if pair[1] == numbers:
                values[row.slot, column.slot] = values[column.slot, row.slot] = value
            else:
                values[:, row.slot] = _firedrake.values_of(value)
        return transposed(from_rows(self.comm, values[:columns], self.sizes[numbers]))


class SplitGauge:
    """The matrix Q of a term's `Gauge`, split into one for each group of unknowns that it reads."""

    def __init__(self, forms: StepForms, gauge: Gauge) -> None:
        self.gauge, self._comm = gauge, forms.comm
        rows, readings = sparse_rows(gauge.transpose), gauge.transpose.getLocalSize()[1]
        #: Where each group stands in the stacked vector.
        self.parts = dict(zip(forms.stacked, (slice(*ends) for ends in pairwise(offsets(
            np.array([forms.sizes[group] for group in forms.stacked])))), strict=True))
        self._transposes = {group: from_rows(self._comm, rows[part], readings)
                            for group, part in self.parts.items()
                            if self._comm.allreduce(rows[part].count_nonzero())}
        self._matrices = {group: transposed(Qt) for group, Qt in self._transposes.items()}

    def blocks(self, second: Floats) -> dict[GroupPair, PETSc.Mat]:
        """The blocks of Qᵀ φ″ Q on and below the diagonal, where `second` is φ″ for each point."""
        count, width, _ = second.shape
        middle = on_ranks(self._comm, sparse.bsr_array(
            (second, np.arange(count), np.arange(count + 1)), (count * width,) * 2))
        right = {group: middle.matMult(Q) for group, Q in self._matrices.items()}
        return {(row, column): self._transposes[row].matMult(right[column])
                for column, row in combinations_with_replacement(right, 2)}


class _Assemblers:
    """``assemble``, which keeps the set-up and the tensor of each form."""

    def __init__(self) -> None:
        self._made: dict[int, tuple[ufl.Form, Callable[[], Any]]] = {}

    def __call__(self, form: ufl.Form) -> Any:
        if id(form) not in self._made:
            self._made[id(form)] = form, _assembler(form)
        return self._made[id(form)][1]()


def _assembler(form: ufl.Form) -> Callable[[], Any]:
    arguments = form.arguments()
    if len(arguments) == 1:
        dual = arguments[0].function_space().dual()
        return _firedrake.shared_assembler(form, fd.Cofunction(dual))
    if not arguments:
        return _firedrake.assembler(form)
    assemble = _firedrake.assembler(form, mat_type="aij")
    tensor: list[fd.MatrixBase] = []

    def again() -> fd.MatrixBase:
        tensor[:] = [assemble(tensor=tensor[0]) if tensor else assemble()]
        return tensor[0]

    return again
