"""A problem that the user has written in UFL."""

import firedrake as fd
import numpy as np

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats
from fd_bddc.common.collective import anywhere
from fd_bddc.newton import parameters
from fd_bddc.newton.linear.solver import LinearSolver
from fd_bddc.newton.models.assembled import AssembledLinearisation, AssembledModel
from fd_bddc.newton.models.forms import OptimalityForms
from fd_bddc.newton.models.interface import Rows
from fd_bddc.newton.models.nullspace import require_balance
from fd_bddc.newton.models.scales import Scales
from fd_bddc.problems.statement import Data


class QuadraticModel(AssembledModel):
    """F is affine and J quadratic. The user's data are assembled once, as the rows at zero."""

    def __init__(self, forms: OptimalityForms, data: Data, linear: LinearSolver) -> None:
        super().__init__(forms, data, linear)
        self._assemble_constant = _firedrake.shared_assembler(forms.constant, self._tensor)
        integrate, areas = _firedrake.assembler(forms.means), self.areas
        self._assemble_means = lambda: _firedrake.values_of(integrate()) / areas
        self._weigh_state_law(self._begin().scales)

    def scales_of(self, linearisation: AssembledLinearisation) -> Scales:
        return Scales.probed(linearisation)

    def rows(self, state: Floats, control: Floats, adjoint: Floats) -> Rows:
        return [np.subtract(constant, row, out=row) for constant, row
                in zip(self._at_zero, self.action(state, adjoint, control), strict=True)]

    def objective(self, state: Floats) -> float:
        _firedrake.set_values(self.forms.state, state)
        return float(fd.assemble(self.forms.objective))

    def _begin(self) -> AssembledLinearisation:
        """Check the first guess, and return the linearisation there."""
        self._at_zero = _require_finite(self, self._constant())
        require_balance(self._imbalances(self._about_zero, np.zeros(len(self.areas))))
        return self._about_zero

    def _constant(self) -> Rows:
        """−J′ and −F about the point that the forms hold."""
        first, second = self._split(self._assemble_constant())
        second += self.data.load
        second[self.fixed] = 0
        return [-first, -second]

    def _imbalances(self, linearisation: AssembledLinearisation, control: Floats) -> list[float]:
        """The loads along unnoticed directions, for a state that is zero but for its bcs."""
        if not any(linearisation.nullspace.unnoticed):
            return [0.0, 0.0]
        state, zero = self.first_state, np.zeros(len(self.mass))
        rows: Rows = [row - change for row, change in zip(
            self.rows(state, control, zero),
            linearisation.apply(self.with_conditions(0.0) - state, 0.0, 0.0), strict=True)]
        return linearisation.nullspace.imbalances(
            rows, linearisation.scales.references(state, zero))


class NonlinearModel(QuadraticModel):
    """Any other problem. Its rows are assembled anew at each point."""

    _expanded: AssembledLinearisation | None = None
    _probed: tuple[Floats, Scales] | None = None

    def linearise(self, state: Floats, control: Floats) -> AssembledLinearisation:
        return AssembledLinearisation(self._weak_self, state, control)

    def expand(self, linearisation: AssembledLinearisation) -> None:
        if linearisation is not self._expanded:
            self._expanded = linearisation
            for name in "state", "control", "adjoint":
                _firedrake.set_values(getattr(self.forms.expansion, name),
                                      getattr(linearisation, name))

    def scales_of(self, linearisation: AssembledLinearisation) -> Scales:
        """Those that were probed last serve until the state has moved."""
        state = np.asarray(linearisation.state)
        if self._probed is None or self.is_bilinear or not (
                self.norms(state - self._probed[0])
                <= parameters.MOVED * self.norms(self.centred(state))).all():
            self._probed = state, Scales.probed(linearisation)
        return self._probed[1]

    def rows(self, state: Floats, control: Floats, adjoint: Floats) -> Rows:
        self.expand(self.linearise(state, control))
        rows = self._constant()
        rows[0] -= self.action(0.0, adjoint, 0.0)[0]
        return rows

    def means(self, state: Floats, adjoint: Floats) -> Floats:
        if self.is_bilinear:
            self.expand(AssembledLinearisation(self._weak_self, state, 0.0))
        return super().means(state, adjoint)

    def _begin(self) -> AssembledLinearisation:
        data, law, zero = self.data, self.control_law, np.zeros(len(self.mass))
        state = self.with_conditions(data.first_state)
        self.first_state = state - data.state_law.excess(state) * (data.state_law.gamma == 0)
        if data.first_control is not None:
            self.first_control = np.clip(data.first_control, law.lower, law.upper)
        control = self.idle_control()
        _require_finite(self, self.rows(self.first_state, control, zero))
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
        """Move the first state along a null vector, if that balances its load and mends A."""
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


def _require_finite(model: AssembledModel, rows: Rows) -> Rows:
    for name, row in zip(("The derivative of J", "F"), rows, strict=True):
        if anywhere(model.comm, ~np.isfinite(row)):
            raise ValueError(f"{name} is not finite at the first guess. Check its data for "
                             "NaNs, and give state values at which it is defined.")
    model.first_pull = model.dual_norms(rows[0])[0]
    return rows
