"""The model of a steady problem in UFL with an affine equation and a quadratic objective."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Values
from fd_bddc.common.collective import anywhere
from fd_bddc.newton.linear.solver import LinearSolver
from fd_bddc.newton.models.assembled import AssembledLinearisation, AssembledModel
from fd_bddc.newton.models.forms import OptimalityForms
from fd_bddc.newton.models.interface import Rows
from fd_bddc.newton.models.nullspace import require_balance
from fd_bddc.newton.models.remainder import Remainder, Remainders
from fd_bddc.newton.models.scales import Scales
from fd_bddc.problems.statement import Data


class QuadraticModel(AssembledModel):
    """The user's data are assembled once, as the rows at zero. Other rows add a linear part.

    `NonlinearModel` extends it to any other steady problem in UFL.
    """

    def __init__(self, forms: OptimalityForms, data: Data, linear: LinearSolver) -> None:
        super().__init__(forms, data, linear)
        self._assemble_constant = _firedrake.shared_assembler(forms.constant, self._tensor)
        self._assemble_pulls, self._assemble_slopes = (
            [_firedrake.assembler(form) if form.integrals() else None for form in some]
            for some in (forms.pulls, forms.slopes))
        controls = self.statement.controls
        self._remainders: Remainders | None = None
        self._move(0.0, 0.0, 0.0)
        if controls.count or self.statement.terms:
            self._remainders = Remainders(forms, len(self.mass))
        self._start()
        self._calibrate()
        self._weigh_state_law(self._begin().scales)

    def scales_of(self, linearisation: AssembledLinearisation) -> Scales:
        return Scales.probed(linearisation)

    def remainder(self) -> Remainder | None:
        return self._remainder

    def rows(self, state: Floats, control: Floats, adjoint: Floats) -> Rows:
        return [np.subtract(constant, row, out=row) for constant, row
                in zip(self._at_zero, self.action(state, adjoint, control), strict=True)]

    def control_slopes(self, state: Floats, control: Values, adjoint: Floats) -> Floats:
        """The Lagrangian's derivative by the controls, in the user's units. For a multiplier, G."""
        return self._pull_at_zero + self._change_of_slopes(state, adjoint, control)

    def means(self, state: Floats, control: Values, adjoint: Floats) -> Floats:
        if not self.is_implicit:
            return super().means(state, control, adjoint)
        return self._means_from(self.control_slopes(state, control, adjoint), control)

    def change_of_means(self, state: Values, adjoint: Values, control: Values) -> Floats:
        return self._change_from(self._change_of_slopes(state, adjoint, control), control)

    def action(self, state: Values, adjoint: Values, control: Values) -> Rows:
        control = self.units.user_control(control)
        if not self._remainder:
            return super().action(state, adjoint, control)
        rows = self._remainder.product(state, adjoint, control)[:2]
        if self._moves_fields(state, adjoint, control):
            for row, more in zip(rows, super().action(state, adjoint, control), strict=True):
                row += more
        for row in rows:
            row[self.fixed] = 0
        return rows

    def objective(self, state: Floats, control: Floats) -> float:
        forms, values = self.forms, self.units.user_control(control)
        _firedrake.set_values(forms.state, state)
        forms.controls.set_fields(values)
        forms.controls.set_numbers(values)
        return ((float(fd.assemble(forms.objective)) if forms.objective.integrals() else 0.0)
                + (self._remainders.objective(state, values) if self._remainders else 0.0))

    def pull_norms(self, row: Floats) -> Floats:
        if not self.statement.terms:
            return super().pull_norms(row)
        return self._spread_norms(row)

    def _move(self, state: Values, adjoint: Values, control: Values) -> None:
        """Make the forms hold a point, whose control is in the user's units."""
        expansion = self.forms.expansion
        _firedrake.set_values(expansion.state, state)
        _firedrake.set_values(expansion.adjoint, adjoint)
        expansion.controls.set_fields(control)
        expansion.controls.set_numbers(control)

    def _remainder_at(self, state: Values, adjoint: Values, control: Values) -> Remainder | None:
        """The `Remainder` at a point, which the forms must already hold."""
        return Remainder(self._remainders, state, adjoint, control) if self._remainders else None

    def _start(self) -> None:
        """Set the first guess, and check that the rows are finite."""
        self._remainder = self._remainder_at(0.0, 0.0, 0.0)
        self._at_zero = self._checked(self._constant())
        self._pull_at_zero = self._pull() if self.is_implicit else 0.0
        self._guess_control(None)

    def _begin(self) -> AssembledLinearisation:
        """Check that the loads are balanced, and return the linearisation at the first guess."""
        require_balance(self._imbalances(self._about_zero, np.zeros(len(self.areas))))
        return self._about_zero

    def _constant(self) -> Rows:
        """−J′ and −F about the point that the forms hold."""
        first, second = self._split(self._assemble_constant())
        second += self.data.load
        if self._remainder:
            first, second = (row + more for row, more in zip(
                (first, second), self._remainder.gradient(), strict=False))
        first[self.fixed] = second[self.fixed] = 0
        return [-first, -second]

    def _pull(self) -> Floats:
        """`control_slopes` at the point that the forms hold, for an adjoint of zero."""
        pull = self._by_control(self._assemble_pulls)
        return pull + self._remainder.gradient()[2] if self._remainder else pull

    def _change_of_slopes(self, state: Values, adjoint: Values, control: Values) -> Floats:
        """The change of `control_slopes` for changes of state, adjoint and control."""
        forms, control = self.forms, self.units.user_control(control)
        if not (self.is_implicit or self.is_bilinear):
            state = 0.0
        if self._moves_fields(state, adjoint, control if self.is_implicit else 0.0):
            _firedrake.set_values(forms.state, state)
            _firedrake.set_values(forms.adjoint, adjoint)
            if self.is_implicit:
                forms.controls.set_fields(control)
            slopes = self._by_control(self._assemble_slopes)
        else:
            slopes = np.zeros(len(self.areas))
        if self._remainder and self.is_implicit:
            slopes += self._remainder.product(state, adjoint, control)[2]
        return slopes

    def _moves_fields(self, state: Values, adjoint: Values, control: Values) -> bool:
        """Whether any field changes. If only numbers do, no form need be assembled."""
        fields = control[:self.numbers.start] if isinstance(control, np.ndarray) else control
        return anywhere(self.comm, np.any(adjoint) or np.any(state) or np.any(fields))

    def _by_control(self, assemblers: Sequence[Callable[[], fd.Cofunction] | None]) -> Floats:
        """An array over all controls, from an assembler for each field control that has one."""
        controls = self.statement.controls
        values = np.zeros(controls.size)
        for place, assemble in zip(controls.fields, assemblers, strict=True):
            if assemble:
                values[controls.entries[place]] = _firedrake.values_of(assemble())
        return values

    def _imbalances(self, linearisation: AssembledLinearisation, control: Floats) -> list[float]:
        """`Nullspace.imbalances` of the loads: the rows for a state that is zero but for its
        bcs."""
        if not any(linearisation.nullspace.unnoticed):
            return [0.0, 0.0]
        state, zero = self.first_state, np.zeros(len(self.mass))
        rows: Rows = [row - change for row, change in zip(
            self.rows(state, control, zero),
            linearisation.apply(self.with_conditions(0.0) - state, 0.0, 0.0), strict=True)]
        return linearisation.nullspace.imbalances(
            rows, linearisation.scales.references(state, zero))
