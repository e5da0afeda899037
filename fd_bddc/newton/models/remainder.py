"""The derivatives of the Lagrangian that Newton's forms lack.

These are the derivatives by the numbers, and all those of the statement's `terms`, such as sensors.
Arrays stack a rank's unknowns of the state, the adjoint and the controls, in the user's units.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from scipy import sparse

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Indices, Values, sparse_row
from fd_bddc.newton.models.forms import OptimalityForms
from fd_bddc.problems.expansion import NumberExpansion


@dataclass(frozen=True)
class _Column:
    """The second derivatives by one number and any other unknown: a field's, or a number."""

    fields: sparse.csr_array
    numbers: Floats


class Remainders:
    """What the `Remainder` at every point shares. It reads the problem's data once, when made."""

    def __init__(self, forms: OptimalityForms, states: int) -> None:
        """The forms must hold the point zero. `states` counts the rank's unknowns of the state."""
        statement, self.states = forms.statement, states
        self.controls, self.numbers = statement.controls, forms.expansion.numbers
        self.terms = [(term, term.gauge()) for term in statement.terms]
        #: For each number whose derivative is affine, its value at zero and its column.
        self.affine = {k: (_value(number.pull), self.column(number))
                       for k, number in enumerate(self.numbers) if number.is_affine}

    def stacked(self, state: Values, adjoint: Values, control: Values) -> Floats:
        x = np.empty(2 * self.states + self.controls.size)
        for part, values in zip(self.parts(x), (state, adjoint, control), strict=True):
            part[:] = values
        return x

    def parts(self, x: Floats) -> list[Floats]:
        """Views of the state, the adjoint and the controls in a `stacked` array."""
        return np.split(x, [self.states, 2 * self.states])

    def objective(self, state: Floats, control: Values) -> float:
        """What the terms add to J."""
        x = self.stacked(state, 0.0, control)
        return self.controls.comm.allreduce(
            sum(term.objective(gauge.read(x)) for term, gauge in self.terms))

    def column(self, number: NumberExpansion) -> _Column:
        """Assemble a number's second derivatives, at the point that the forms hold."""
        x = self.stacked(0.0, 0.0, 0.0)
        state, adjoint, control = self.parts(x)
        parts = [state, adjoint, *(control[self.controls.entries[p]] for p in self.controls.fields)]
        for part, form in zip(parts, number.columns, strict=True):
            if form.integrals():
                part[:] = _firedrake.values_of(fd.assemble(form))
        return _Column(sparse_row(x), np.array(list(map(_value, number.corner))))


class Remainder:
    """The derivatives that the forms lack, at one point. The forms must hold that when it is
    made."""

    def __init__(self, source: Remainders, state: Values, adjoint: Values, control: Values) -> None:
        self._source, self._controls = source, source.controls
        self._x = x = source.stacked(state, adjoint, control)
        columns = [source.affine[k][1] if k in source.affine else source.column(number)
                   for k, number in enumerate(source.numbers)]
        self._columns = sparse.vstack([sparse.csr_array((0, len(x))),
                                       *(column.fields for column in columns)], "csr")
        self._corner = np.array([column.numbers for column in columns])
        self._terms = [(gauge, *term.derivatives(gauge.read(x))) for term, gauge in source.terms]

    def gradient(self) -> list[Floats]:
        """Its part of the Lagrangian's derivatives by the state, the adjoint and the controls.

        The forms must hold its point, with an adjoint of zero.
        """
        source, result = self._source, np.zeros(len(self._x))
        for gauge, first, _ in self._terms:
            gauge.add_transpose(first, result)
        if source.numbers:
            self._add_numbers(result, np.array([
                source.affine[k][0] + linear if k in source.affine else _value(number.pull)
                for k, (number, linear) in enumerate(zip(source.numbers, self._by_numbers(self._x),
                                                         strict=True))]))
        return source.parts(result)

    def product(self, state: Values, adjoint: Values, control: Values) -> list[Floats]:
        """Its part of the Lagrangian's Hessian, times a change of state, adjoint and controls."""
        x = self._source.stacked(state, adjoint, control)
        result = self._numbers_of(x) @ self._columns
        if self._source.numbers:
            self._add_numbers(result, self._by_numbers(x))
        for gauge, _, second in self._terms:
            gauge.add_transpose(np.einsum("pij,pj->pi", second, gauge.read(x)), result)
        return self._source.parts(result)

    def in_cells(self) -> list[tuple[Indices, dict[int, Floats], Floats]]:
        """What the terms at points add to the matrices of their cells.

        For each term that reads a field, it has the cells and matrices of its `InCells`, and φ″.
        """
        return [(gauge.in_cells.cells, gauge.in_cells.matrices, second)
                for gauge, _, second in self._terms if gauge.in_cells and gauge.in_cells.matrices]

    def _numbers_of(self, x: Floats) -> Floats:
        return self._controls.numbers_of(self._source.parts(x)[2])

    def _by_numbers(self, x: Floats) -> Floats:
        """The numbers' rows of the Hessian times x, on all ranks."""
        return self._controls.comm.allreduce(self._columns @ x) + self._corner @ self._numbers_of(x)

    def _add_numbers(self, x: Floats, numbers: Floats) -> None:
        own = self._source.parts(x)[2][self._controls.number_entries]
        own += numbers[:len(own)]


def _value(functional: ufl.Form) -> float:
    return float(fd.assemble(functional)) if functional.integrals() else 0.0
