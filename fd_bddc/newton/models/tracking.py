"""The paper's problem, whose misfit ½‖y − y_d‖² is lumped and needs no assembly."""

import numpy as np

from fd_bddc import _firedrake
from fd_bddc.common.arrays import Floats, Values
from fd_bddc.common.collective import anywhere
from fd_bddc.newton import parameters
from fd_bddc.newton.linear.solver import LinearSolver
from fd_bddc.newton.models.assembled import AssembledLinearisation, AssembledModel
from fd_bddc.newton.models.forms import OptimalityForms
from fd_bddc.newton.models.interface import Rows
from fd_bddc.newton.models.scales import Scales
from fd_bddc.problems.control_space import ControlSpace
from fd_bddc.problems.statement import Data


class TrackingModel(AssembledModel):
    """The model of a `ControlProblem`: Ay − Bu = load. Its target and load are arrays, not
    forms."""

    def __init__(self, forms: OptimalityForms, data: Data, linear: LinearSolver) -> None:
        super().__init__(forms, data, linear)
        assert data.tracking
        self._tracking = data.tracking
        place, = self.statement.controls.places
        assert isinstance(place, ControlSpace)
        self._assemble_means = place.means_of(forms.adjoint, self.areas)
        if not self.has_state_bounds:
            self.patience = parameters.PAPER_PATIENCE
        if data.tracking.sigma:
            self.null_candidates = []
        self.first_pull = self.norms(np.broadcast_to(self._tracking.target, self.mass.shape))
        self._weigh_state_law(self._about_zero.scales)

    def scales_of(self, linearisation: AssembledLinearisation) -> Scales:
        gain = self._tracking.sigma + self._tracking.kappa * np.pi ** 2 / self.volume ** (
            2 / self.dimension)
        return Scales(linearisation.model, np.array([[gain]]), np.ones(1),
                      np.array([self.control_volume / self.volume]))

    def rows(self, state: Floats, control: Floats, adjoint: Floats) -> Rows:
        first, second = self.action(state, adjoint, control)
        np.subtract(self.mass * (self._tracking.target - state), first, out=first)
        np.subtract(self._tracking.load, second, out=second)
        first[self.fixed] = second[self.fixed] = 0
        return [first, second]

    def change_of_means(self, state: Values, adjoint: Values, control: Values) -> Floats:
        if not anywhere(self.comm, adjoint):
            return np.zeros(len(self.areas))
        _firedrake.set_values(self.forms.adjoint, adjoint)
        return self._assemble_means()

    def objective(self, state: Floats, control: Floats) -> float:
        misfit = state - self._tracking.target
        return self.total(np.square(misfit, out=misfit) @ self.mass) / 2

    def _linearisation(self, state: Values, control: Values) -> AssembledLinearisation:
        return _TrackingLinearisation(self._weak_self, state, control)


class _TrackingLinearisation(AssembledLinearisation):
    """Adds the misfit's Hessian, the lumped mass, which the forms leave out."""

    def apply(self, state: Values, adjoint: Values, control: Values) -> Rows:
        rows = super().apply(state, adjoint, control)
        rows[0] += self.model.mass * state
        rows[0][self.model.fixed] = 0
        return rows

    def curvature(self, state: Floats, control: Floats) -> float:
        return float(self.model.norms(state)[0] ** 2)
