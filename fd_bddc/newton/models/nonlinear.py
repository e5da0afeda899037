"""A problem in UFL whose equation is not affine, or whose objective is not quadratic."""

import numpy as np

from fd_bddc.common.arrays import Floats, Values
from fd_bddc.newton import parameters
from fd_bddc.newton.models.assembled import AssembledLinearisation
from fd_bddc.newton.models.control_units import ControlUnits
from fd_bddc.newton.models.interface import Rows
from fd_bddc.newton.models.nullspace import require_balance
from fd_bddc.newton.models.remainder import Remainder
from fd_bddc.newton.models.scales import Scales
from fd_bddc.newton.models.variational import QuadraticModel


class NonlinearModel(QuadraticModel):
    """Moves the forms to each new point, and assembles the rows there anew."""

    _expanded: AssembledLinearisation | None = None
    #: The state and the control at which the rows were last found, and the remainder there.
    _visited: tuple[Values, Values, Remainder | None] | None = None

    def expand(self, linearisation: AssembledLinearisation) -> None:
        if linearisation is not self._expanded:
            state, adjoint = linearisation.state, linearisation.adjoint
            self._point = state, adjoint, self.units.user_control(linearisation.control)
            self._move(*self._point)
            self._expanded, self._remainder = linearisation, linearisation.remainder

    def remainder(self) -> Remainder | None:
        return self._remainder_at(*self._point)

    def scales_of(self, linearisation: AssembledLinearisation) -> Scales:
        return self.scales_near(linearisation, np.asarray(linearisation.state))

    def rows(self, state: Floats, control: Floats, adjoint: Floats) -> Rows:
        self._visit(state, control)
        rows = self._constant()
        rows[0] -= self.action(0.0, adjoint, 0.0)[0]
        return rows

    def control_slopes(self, state: Floats, control: Values, adjoint: Floats) -> Floats:
        self._visit(state, control)
        return self._pull() + self._change_of_slopes(0.0, adjoint, 0.0)

    def means(self, state: Floats, control: Values, adjoint: Floats) -> Floats:
        if self.is_bilinear and not self.is_implicit:
            self._visit(state, 0.0)
        return super().means(state, control, adjoint)

    def _visit(self, state: Values, control: Values) -> None:
        """Make the forms hold a state and a control, and an adjoint of zero."""
        values, self._expanded = self.units.user_control(control), None
        self._move(state, 0.0, values)
        if not (self._visited and self._visited[0] is state and self._visited[1] is control):
            self._visited = state, control, self._remainder_at(state, 0.0, values)
        self._remainder = self._visited[2]

    def _measure_in(self, units: ControlUnits) -> None:
        super()._measure_in(units)
        self._expanded = self._visited = None

    def _start(self) -> None:
        state = self.with_conditions(self.data.first_state)
        self.first_state = self._within_exact_bounds(state)
        self._guess_control(self.data.first_control)
        self._checked(self.rows(self.first_state, self.idle_control(), 0 * state))

    def _begin(self) -> AssembledLinearisation:
        control = self.idle_control()
        first = self.linearise(self.first_state, control)
        # A may be singular at the first guess alone, as that of −Δy + y³ is at zero.
        is_unbalanced = max(self._imbalances(first, control)) > parameters.NULL_GIVEN
        if is_unbalanced or first.nullspace.floating:
            for vector in first.nullspace.left:
                first = self._balanced(first, vector, control)
            require_balance(self._imbalances(first, control))
        return first

    def _balanced(self, first: AssembledLinearisation, vector: Floats,
                  control: Floats) -> AssembledLinearisation:
        """Move the first state along a null vector, until the load along that changes sign.

        The move is kept only if it changes the number of null vectors of A. Returns the
        linearisation at the first state, moved or not.
        """
        def load(state: Floats) -> float:
            return self.total(vector @ self.rows(state, control, 0 * state)[1])

        sign = np.sign(load(self.first_state))
        for size in np.outer(parameters.SIZES, [sign, -sign]).ravel() if sign else ():
            if sign * load(state := self.first_state + size * vector) < 0:
                moved = self.linearise(state, control)
                if len(moved.nullspace.left) == len(first.nullspace.left):
                    break
                self.first_state = state
                return moved
        return first
